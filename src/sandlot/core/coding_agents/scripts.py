"""A task's shell scripts.

Each runs as the task's user in its working directory. $1 is the task's private directory.
"""

import shlex

from sandlot.core.coding_agents.providers import LaunchSpec

# A private git index records each file's hash without storing its content. So the directory need not be a
# repository, and an existing repository is not modified.
_PRIVATE_GIT_INDEX = 'set -e; export GIT_DIR="$1/git" GIT_WORK_TREE=.\n'

# Git looks inside a nested repository only if the index has a path in it. So each gets a placeholder, which
# skip-worktree keeps out of the changes. Git compares a new symlink with the stored object, so those are
# stored. The rm cleans up after tasks whose sandbox stopped while they ran.
RECORD_FILE_HASHES = rf"""{_PRIVATE_GIT_INDEX}
rm -rf /tmp/.sandlot-task-* 2>/dev/null || :
mkdir -p "$GIT_DIR/info"
git init -q
printf '%s\n' node_modules .venv __pycache__ > "$GIT_DIR/info/exclude"
empty=$(git hash-object /dev/null)
find . -name node_modules -prune -o -name .git -prune ! -path ./.git -print 2>/dev/null |
    while IFS= read -r path; do git update-index --add --cacheinfo "100644,$empty,${{path#./}}-seed"; done
git ls-files -z | git update-index -z --skip-worktree --stdin
git ls-files -z --others --exclude-standard > "$1/files"
git update-index -z --add --remove --info-only --stdin < "$1/files"
git ls-files -z --modified | git update-index -z --remove --stdin
: > "$1/noted"
"""

CHANGED_FILES = (
    f'{_PRIVATE_GIT_INDEX}test -e "$1/noted"; git ls-files -z --modified --others --exclude-standard'
)

# $2 is the message. Prints the commit.
COMMIT = """set -e
git rev-parse --git-dir >/dev/null 2>&1 || git init -q
git config user.name >/dev/null || export GIT_AUTHOR_NAME=Sandlot GIT_COMMITTER_NAME=Sandlot
git config user.email >/dev/null || export EMAIL=sandlot@localhost
git add --all .
if ! git rev-parse -q --verify HEAD >/dev/null || ! git diff --cached --quiet; then
    git -c core.hooksPath=/dev/null commit -q --allow-empty --no-gpg-sign -m "$2"
fi
git rev-parse HEAD
"""


def launch_script(program: str, launch: LaunchSpec, forward_stdin: bool) -> str:
    """Return the script that launches the agent.

    The prompt is read from a file, so the agent gets it exactly once even if the server restarts. With
    `forward_stdin`, the command's stdin follows the prompt.
    """
    line = shlex.join([program, *launch.arguments])
    if not forward_stdin:
        return f'exec {line} < "$1/prompt"\n'
    feed = 'exec 3<&0; mkfifo "$1/input"; cat "$1/prompt" - <&3 > "$1/input" 2>/dev/null &'
    return f'{feed}\nexec {line} < "$1/input" 3<&-\n'
