# Threads and fibers, on stacks that the interpreter maps itself. Ruby cannot load a digest safely in two threads at once.
LD_PRELOAD=$LIB ruby -rjson -rdigest/md5 -e '
    lines = File.foreach("words.txt").first(40_000)
    threads = lines.each_slice(10_000).map do |part|
        Thread.new do
            words = Enumerator.new { |out| part.each { |line| out << (line * 8).split } }
            Digest::MD5.hexdigest(Array.new(part.size) { JSON.parse(words.next.to_json).join }.join)
        end
    end
    puts threads.map(&:value)'
