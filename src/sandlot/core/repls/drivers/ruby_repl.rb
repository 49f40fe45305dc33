# The Ruby REPL. It runs in the sandbox. The block keeps these names out of the user's scope.
require "json"
STDOUT.sync = true
lambda do |scope, input, output, prompt, cell|
  while output.syswrite(prompt)
    begin
      line = input.gets("\n")&.force_encoding("UTF-8")&.delete("\x04") or break
      if line.start_with?(cell)
        output.syswrite("\x06")
        line = JSON.parse(line.delete_prefix(cell))
      end
      value = scope.eval(line)
      STDOUT.puts(value.inspect) unless value.nil?
    rescue SystemExit
      raise
    rescue Exception => error
      STDERR.puts("#{error.class}: #{error.message}")
    end
  end
end.call(TOPLEVEL_BINDING.dup, STDIN.dup, STDOUT.dup, *ARGV.shift(2))
