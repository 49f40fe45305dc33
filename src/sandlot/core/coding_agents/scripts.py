"""The shell scripts of a task. Each runs as its user in its working directory, with the task's own as $1."""

import shlex

from sandlot.core.coding_agents.providers import LaunchSpec

# An index of Sandlot's own records a hash of each file and stores none, so the directory need not be a
# repository, and one that is stays untouched.
_PRIVATE_GIT_INDEX = 'set -e; export GIT_DIR="$1/git" GIT_WORK_TREE=.\n'

# Git looks into a repository below this one only if the index already has a path in it. It compares a new
# symlink with the stored object, so those are stored. The rm is for tasks whose sandbox stopped under them.
RECORD_FILE_HASHES = rf"""{_PRIVATE_GIT_INDEX}
rm -rf /tmp/.sandlot-task-* 2>/dev/null || :
mkdir -p "$GIT_DIR/info"
git init -q
printf '%s\n' node_modules .venv __pycache__ > "$GIT_DIR/info/exclude"
empty=$(git hash-object /dev/null)
find . -name node_modules -prune -o -name .git -prune ! -path ./.git -print 2>/dev/null |
    while IFS= read -r path; do git update-index --add --cacheinfo "100644,$empty,${{path#./}}-seed"; done
git ls-files -z --cached --others --exclude-standard > "$1/files"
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


def launch_script(program: str, launch: LaunchSpec, answers: bool) -> str:
    """The prompt comes from a file, so the agent gets all of it, once, whatever becomes of the server.

    With `answers`, what is sent to the command's stdin follows it.
    """
    line = shlex.join([program, *launch.arguments])
    if not answers:
        return f'exec {line} < "$1/prompt"\n'
    feed = 'exec 3<&0; mkfifo "$1/input"; cat "$1/prompt" - <&3 > "$1/input" 2>/dev/null &'
    return f'{feed}\nexec {line} < "$1/input" 3<&-\n'
