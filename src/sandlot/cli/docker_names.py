"""Aliases for Docker's command names, and hints for its unsupported commands and options."""

_ALIASES = {
    ("container", "ls"): ["ps"],
    ("container", "list"): ["ps"],
    ("container", "remove"): ["rm"],
    ("container",): [],
    ("image", "ls"): ["images"],
    ("image", "list"): ["images"],
    ("image", "rm"): ["rmi"],
    ("image", "build"): ["build"],
    ("image", "inspect"): ["images", "get"],
    ("image", "pull"): ["images", "pull"],
    ("image",): [],
    ("buildx", "build"): ["build"],
    ("volume", "inspect"): ["volumes", "get"],
    ("volume", "list"): ["volumes", "ls"],
    ("volume",): ["volumes"],
    ("pull",): ["images", "pull"],
    ("unpause",): ["resume"],
    ("stats",): ["top"],
    ("version",): ["--version"],
}

_NETWORK_HINT = (
    "sandboxes cannot reach each other. Publish a port with -p; `sandlot network set` limits egress."
)
_LOGIN_HINT = "use `sandlot credentials create NAME --username USER`, and then --registry-credential NAME."
_LOAD_HINT = "use `sandlot images import IMAGE ARCHIVE`."
_COMMAND_HINTS = {
    "commit": "use `sandlot snapshots create SANDBOX NAME`, and then `sandlot run --snapshot NAME`.",
    "compose": "start each service with `sandlot run -d`.",
    "diff": "use `sandlot exec SANDBOX -- find / -xdev -newer FILE`.",
    "export": "use `sandlot cp SANDBOX:PATH DIRECTORY`, or `sandlot snapshots create`.",
    "history": "use `sandlot templates logs TEMPLATE`.",
    "info": "use `sandlot doctor`, `sandlot usage` or `sandlot whoami`.",
    "prune": "use `sandlot rm $(sandlot ps -q -f status=exited)`, and `sandlot rmi`.",
    "system": "use `sandlot usage` to see what you hold, and `sandlot rm` and `sandlot rmi` to free it.",
    "tag": "use `sandlot templates tag TEMPLATE TAG`.",
    "network create": _NETWORK_HINT,
    "network connect": _NETWORK_HINT,
    "network ls": "use `sandlot policies ls`, or `sandlot network get SANDBOX`.",
    **dict.fromkeys(("load", "import"), _LOAD_HINT),
    **dict.fromkeys(("login", "logout"), _LOGIN_HINT),
    **dict.fromkeys(("push", "save"), "templates stay on their server. `sandlot backup` copies all of it."),
}

_PRIVILEGE_HINT = "a sandbox gets no further privileges or devices. For root inside it, use --user root."
_ISOLATION_HINT = "a sandbox's confinement is fixed."
_HEALTHCHECK_HINT = "give a template a ready check, with `sandlot templates build --ready`."
# By command. The key "" applies to all commands.
_OPTION_HINTS: dict[str, dict[tuple[str, ...], str]] = {
    "": {
        ("-H", "--host", "--context"): "set SANDLOT_URL and SANDLOT_API_KEY.",
        ("--format",): "use --json.",
        ("--platform",): "images run on the server's own platform. Leave it out.",
        ("--privileged", "--cap-add", "--device", "--gpus"): _PRIVILEGE_HINT,
        ("--detach-keys",): "`sandlot attach` detaches on Ctrl-P Ctrl-Q.",
    },
    "run": {
        ("-P", "--publish-all"): "name each port with -p, as in -p 80.",
        (
            "-a",
            "--attach",
            "--sig-proxy",
        ): "all three streams and signals pass by default. -n leaves stdin unread.",
        ("-q", "--quiet"): "progress goes only to stderr. Leave it out.",
        ("--add-host", "--hostname"): "write /etc/hosts in the sandbox, with --script.",
        (
            "--cap-drop",
            "--security-opt",
            "--read-only",
            "--userns",
            "--pid",
            "--ipc",
            "--sysctl",
        ): _ISOLATION_HINT,
        ("--cidfile",): "-d prints the id.",
        ("--cpu-shares", "--cpu-quota", "--cpu-period", "--cpuset-cpus"): "use --cpus.",
        ("--group-add",): "use --user USER:GROUP.",
        ("--health-cmd", "--health-interval", "--health-retries", "--health-timeout"): _HEALTHCHECK_HINT,
        ("--link", "--network-alias", "--ip"): _NETWORK_HINT,
        ("--memory-reservation",): "use --memory-high.",
        ("--memory-swap",): "a sandbox does not swap. Use --memory alone.",
        ("--pull",): "an image is pulled when it is missing. `sandlot pull IMAGE` refreshes it.",
        (
            "--restart",
        ): "nothing is restarted by itself. --auto-resume starts a sandbox when it is next used.",
        ("--runtime",): "use `sandlot templates build --runtime runsc`, or the server's setting `runtime`.",
        ("--stop-timeout", "--stop-signal"): "use `sandlot stop -t SECONDS` or `sandlot kill -s SIGNAL`.",
        ("--storage-opt",): "use --disk.",
        ("--tmpfs",): "/dev/shm is in memory, and --shm-size sets its size.",
        ("--ulimit",): "use `ulimit` in the sandbox, or --pids-limit.",
        ("--volumes-from",): "mount the same volume in both, with -v VOLUME:PATH.",
    },
    "create": {("-i", "-t", "--interactive", "--tty", "--rm", "--entrypoint"): "use `sandlot run -d`."},
    "build": {
        ("--target",): "a Dockerfile has one stage here.",
        ("--pull",): "use `sandlot pull IMAGE` first.",
        ("-q", "--quiet", "--progress"): "the log goes to stderr, and only the build's id to stdout.",
        ("--secret", "--ssh"): "use --build-header, which keeps a secret out of the build.",
        ("--network",): "use --build-egress deny.",
        (
            "--load",
            "--push",
            "--rm",
        ): "the template stays on the server, and nothing else does. Leave it out.",
    },
    "cp": {
        ("-a", "--archive"): "modes are kept, and --user chooses the owner.",
        ("-L", "--follow-link", "-q", "--quiet"): "leave it out.",
    },
    "logs": {("-t", "--timestamps", "--since", "--until"): "lines have no times. Use --tail."},
    "start": {("-a", "-i", "--attach", "--interactive"): "use `sandlot start`, and then `sandlot attach`."},
    "stop": {("-s", "--signal"): "use `sandlot kill -s SIGNAL`."},
    "update": {("-m", "--memory", "--cpus"): "limits are fixed. Take a snapshot, and create from that."},
}


def translate(arguments: list[str]) -> list[str]:
    """Replace a Docker command name with Sandlot's."""
    for length in 2, 1:
        if (replacement := _ALIASES.get(tuple(arguments[:length]))) is not None and len(arguments) >= length:
            arguments = [*replacement, *arguments[length:]]
            if not replacement and arguments:
                return translate(arguments)
            break
    options = all(word.startswith("-") and word not in ("-h", "--help") for word in arguments[1:])
    return (
        ["images", "ls", "--templates", *arguments[1:]]
        if arguments[:1] == ["images"] and options
        else arguments
    )


def command_hint(arguments: list[str]) -> str | None:
    for name in " ".join(arguments[:2]), " ".join(arguments[:1]):
        if name in _COMMAND_HINTS:
            return f"there is no command `{name}`: {_COMMAND_HINTS[name]}"
    return None


def option_hint(command: str, option: str) -> str | None:
    for scope in command, "run" if command == "create" else "", "":
        for names, advice in _OPTION_HINTS.get(scope, {}).items():
            if option in names:
                return f"there is no option {option}: {advice}"
    return None
