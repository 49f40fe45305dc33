"""The interpreters that are known by name, and how each is given a prompt that can be recognised."""

from sandlot.model.errors import Invalid, suggest
from sandlot.model.programs import Dialogue, Interpreter

CELL = "%cell "  # then the code as a JSON string
# What an interpreter prints once it has read a cell. A terminal may drop the end of a long echo.
CELL_READ = "\x06"

# Python's own loop takes a blank line for the end of a block, so it cannot run code as a file has it.
_PYTHON = r"""
def repl():
    import ast, code, json, sys
    scope = sys.modules["__main__"].__dict__
    del scope["repl"]
    sys.ps1, sys.ps2, mark = sys.argv[1:]
    del sys.argv[1:]

    class Console(code.InteractiveConsole):
        def raw_input(self, prompt):
            print(prompt, end="", flush=True)
            line = sys.stdin.readline()
            if not line:
                raise EOFError
            return line.rstrip("\n")

        def push(self, line, *more, **options):
            if not line.startswith(mark):
                return super().push(line)
            self.resetbuffer()
            print("\x06", end="", flush=True)
            try:
                tree = ast.parse(json.loads(line[len(mark):]), "<stdin>")
                last = [tree.body.pop()] if tree.body and isinstance(tree.body[-1], ast.Expr) else []
                parts = compile(tree, "<stdin>", "exec"), compile(ast.Interactive(last), "<stdin>", "single")
            except (SyntaxError, ValueError):
                self.showsyntaxerror("<stdin>")
                return False
            try:
                for part in parts:
                    exec(part, scope)
            except SystemExit:
                raise
            except BaseException:
                self.showtraceback()
            return False

    Console(scope, "<stdin>").interact("", "")
repl()
"""
_NODE = """
const shell = require("repl").start({prompt: process.argv[1], terminal: false, useGlobal: true,
  ignoreUndefined: true, breakEvalOnSigint: true});
shell.displayPrompt = () => process.stdout.write(process.argv[1]);
process.on("SIGINT", () => {});
"""
_PERL = r"""
use JSON::PP; my ($prompt, $mark) = splice @ARGV;
$| = 1; $SIG{INT} = sub { die "interrupted\n" if $^S };
while (print($prompt), defined(my $line = <STDIN>)) {
  if ($line =~ s/^\Q$mark//) { print "\x06"; $line = JSON::PP->new->allow_nonref->decode($line) }
  utf8::encode($line) if utf8::is_utf8($line);
  eval $line; print STDERR $@ if $@;
}
"""
_RUBY = """
require "json"; $stdout.sync = true; prompt, mark = ARGV.shift(2); scope = TOPLEVEL_BINDING.dup
loop do
  print prompt
  line = $stdin.gets or break
  print 6.chr if line.start_with?(mark)
  value = scope.eval(line.start_with?(mark) ? JSON.parse(line.delete_prefix(mark)) : line)
  p value unless value.nil?
rescue SystemExit then raise
rescue Exception => error then warn "#{error.class}: #{error.message}"
end
"""


def find_interpreter(language: str, prompt: str, more: str) -> Interpreter:
    """`more` asks for the rest of a statement. Neither may hold a quote, a backslash, `$` or `%`."""

    def one(
        *candidates: tuple[str, ...],
        prompts: tuple[str, ...] = (prompt, more),
        cells: bool = False,
        **env: str,
    ) -> Interpreter:
        return Interpreter(Dialogue(language, prompts, cells=cells), candidates, env)

    python = ("-u", "-c", _PYTHON, prompt, more, CELL)
    lua = ("-i", "-e", f"_PROMPT='{prompt}' _PROMPT2='{more}'")
    known = {
        "python": one(("python3", *python), ("python", *python), cells=True),
        # Without job control, a signal to the shell's group reaches what it runs.
        "bash": one(
            ("bash", "--norc", "--noediting", "+H", "-i"), PS1=prompt, PS2=more, PROMPT_COMMAND="set +m"
        ),
        "zsh": one(("zsh", "-f", "+Z", "+m", "+o", "promptsp", "+o", "promptcr", "-i"), PS1=prompt, PS2=more),
        "node": one(("node", "-e", _NODE, prompt), ("nodejs", "-e", _NODE, prompt)),
        "perl": one(("perl", "-e", _PERL, prompt, CELL), cells=True),
        "ruby": one(("ruby", "-e", _RUBY, prompt, CELL), cells=True),
        "lua": one(*((name, *lua) for name in ("lua", "lua5.4", "lua5.3", "luajit"))),
        "php": one(("php", "-d", f'cli.prompt="{prompt}"', "-a")),
        "sqlite": one(("sqlite3", "-cmd", f".prompt '{prompt}' '{more}'")),
        "r": one(("R", "--quiet", "--no-save", "--no-readline"), prompts=("> ", "+ ")),
        "redis-cli": one(("redis-cli",), prompts=("> ",)),
        "kotlin": one(("kotlinc",), ("kotlin",), prompts=(">>> ", "... ")),
        "swift": one(("swift", "repl"), prompts=("> ", ". ")),
    }
    if language not in known:
        message = f"no interpreter is known as {language[:64]!r}. {suggest(language[:64], known)}"
        raise Invalid(message, code="unknown_language", field="language")
    return known[language]
