"""A profile script that gives a login shell the same PATH as any other command.

On Debian, Alpine and others, /etc/profile replaces PATH, which drops the entries of the image and the create.
"""

PROFILE = "/etc/profile.d/00-sandlot-path.sh"  # sorts first, so the image's own scripts can add to PATH

SCRIPT = r"""# /etc/profile has replaced PATH. Restore the one that this shell was started with.
sandlot_restore_path() {
    local inherited standard entry rest added
    standard=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/usr/local/games:/usr/games
    inherited= added= rest=$PATH:
    # cron sets no USER, and relies on the profile for a full PATH.
    [ -n "${USER-}" ] && [ -r /proc/$$/environ ] || return 0
    if [ -n "${BASH_VERSION-}" ]; then
        while IFS= read -r -d '' entry; do
            case $entry in PATH=*) inherited=${entry#PATH=} ;; esac
        done < /proc/$$/environ
    else
        inherited=$(tr '\0\n' '\n ' < /proc/$$/environ | sed -n 's/^PATH=//p')
    fi
    [ -n "$inherited" ] || return 0
    # Keep what the image's own /etc/profile adds to the standard directories.
    while [ -n "$rest" ]; do
        entry=${rest%%:*} rest=${rest#*:}
        case :$inherited::$standard: in
            *:"$entry":*) ;;
            *) added=$added$entry: ;;
        esac
    done
    export PATH="$added$inherited"
}
sandlot_restore_path
unset -f sandlot_restore_path
"""


def install() -> None:
    """Write the script in a Pod, which has no overlay layer for it. This needs a root agent."""
    try:
        with open(PROFILE, "x") as file:
            file.write(SCRIPT)
    except OSError:
        pass
