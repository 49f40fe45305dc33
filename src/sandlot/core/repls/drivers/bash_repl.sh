# The bash REPL. It runs in the sandbox, as the first PROMPT_COMMAND of an interactive shell.
#
# Start-up files and virtual environments change PS1 and PROMPT_COMMAND. So the server types each line as
#     __sandlot_read LINE; eval "$__sandlot_code"; __sandlot_finish
# and the last of these puts the prompt back. A shell that the user starts inherits a prompt of its own, at
# which lines are typed as they are. No variable holds a whole prompt, so `env` and `set` never print one.

__sandlot_shell= __sandlot_pending= __sandlot_delimiter= __sandlot_code= __sandlot_status= __sandlot_trace=
__sandlot_prompts=("${PS1%??}" "${PS1: -2}" "${PS2%??}" "${PS2: -2}")
__sandlot_hook="{
    export PS1='\${__sandlot_shell-(shell) ${PS1%??}\${-+}${PS1: -2}}' PS2='(shell) ${PS2%??}\${-+}${PS2: -2}'
    PS0=; builtin set +m; builtin shopt -s promptvars
    [[ -z \${__sandlot_shell+top} ]] || __sandlot_prompt
} 2>/dev/null"

# Print the prompt to the terminal, even if the code has redirected its output.
__sandlot_prompt() {
    local at=$((${#__sandlot_pending} ? 2 : 0))
    builtin printf %s%s "${__sandlot_prompts[at]}" "${__sandlot_prompts[at + 1]}" >&0
}

# Whether the pending lines, which end with $1, are only the start of a statement.
__sandlot_incomplete() {
    [[ -n $__sandlot_delimiter && $1 != *"$__sandlot_delimiter" ]] && builtin return 0
    local complaint
    # A trailing backslash joins the next line, and so turns this `;` from an error into the end of a command.
    if [[ $1 == *\\ ]] && "$BASH" -p -O extglob -n <<<"$__sandlot_pending ;"; then builtin return 0; fi
    complaint=$(LC_ALL=C "$BASH" -p -O extglob -n 2>&1 <<<"${__sandlot_pending%?}")
    __sandlot_delimiter=
    if [[ $complaint == *"delimited by end-of-file (wanted \`"* ]]; then
        __sandlot_delimiter=${complaint#*"(wanted \`"}
        __sandlot_delimiter=${__sandlot_delimiter%%"')"*}
        builtin return 0
    fi
    [[ $complaint == *"unexpected end of file"* || $complaint == *"unexpected EOF"* ]]
}

__sandlot_read() {
    __sandlot_status=$? __sandlot_code=
    builtin printf '\006' >&0
    [[ $- == *x* ]] && __sandlot_trace=on
    builtin set +x
    # A terminal in raw mode passes on the Ctrl-D that separates the pieces of a long line.
    local line
    builtin printf -v line %b "${1//$'\004'/}"
    __sandlot_pending+=$line$'\n'
    __sandlot_incomplete "$line" && builtin return 0
    __sandlot_code=$'{ __sandlot_begin && :; } 2>/dev/null\n'$__sandlot_pending$'{ __sandlot_status=$?; } 2>/dev/null'
    __sandlot_pending=
}

# The code sees the status of the command before it.
__sandlot_begin() {
    local status=$__sandlot_status
    __sandlot_status=
    [[ -z $__sandlot_trace ]] || { __sandlot_trace= && builtin set -x; }
    builtin return "$status"
}

__sandlot_finish() {
    local status=$?
    builtin set +o emacs +o vi
    builtin unset -v PROMPT_COMMAND
    export PROMPT_COMMAND=$__sandlot_hook
    builtin return "${__sandlot_status:-$status}"
}

builtin set +o history
# An interrupt skips __sandlot_finish, so the prompt is also put back after each `source`.
builtin trap '{ export PROMPT_COMMAND=$__sandlot_hook; } 2>/dev/null' RETURN
__sandlot_finish
builtin eval "$__sandlot_hook"
