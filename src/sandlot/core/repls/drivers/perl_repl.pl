# The Perl REPL. It runs in the sandbox, and reads and prompts on a handle of its own.
# This comes before every `my`, so that the user's code sees none of them.
sub Sandlot::evaluate { { eval shift } }

my ($prompt, $cell) = splice @ARGV;
my %escapes = (b => "\b", f => "\f", n => "\n", r => "\r", t => "\t");
open my $terminal, '+<&', 0 or die $!;
$| = 1;
$SIG{INT} = sub { die "interrupted\n" if $^S };
while (syswrite $terminal, $prompt) {
    my $line = '';
    until ($line =~ /\n\z/) { sysread $terminal, $line, 4096, length $line or $!{EINTR} or exit }
    $line =~ tr/\x04//d;
    if ($line =~ s/^\Q$cell\E"(.*)"\n/$1/s) {
        syswrite $terminal, "\x06";
        $line =~ s{\\(?:u(....)|(.))}{defined $1 ? chr hex $1 : $escapes{$2} // $2}ge;
    }
    Sandlot::evaluate($line);
    syswrite STDERR, $@ if $@;
}
