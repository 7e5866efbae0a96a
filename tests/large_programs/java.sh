# The JVM with its compilers, its own collector, faults as safepoints, and direct buffers from malloc.
cat >Main.java <<'END'
import java.nio.ByteBuffer;
import java.nio.file.*;
import java.util.*;
import java.util.stream.*;

public class Main {
    public static void main(String[] arguments) throws Exception {
        List<String> lines = Files.readAllLines(Path.of("words.txt"));
        List<ByteBuffer> kept = new ArrayList<>();
        for (int round = 0; round < 200; round++) {
            ByteBuffer buffer = ByteBuffer.allocateDirect(100_000).put(lines.get(round).getBytes());
            if (round % 10 == 0) kept.add(buffer.flip());
            if (round % 50 == 0) System.gc();
        }
        var groups = lines.parallelStream().collect(Collectors.groupingBy(line -> line.substring(0, 3)));
        System.out.println(groups.hashCode() + " " + kept.hashCode());
    }
}
END
LD_PRELOAD=$LIB java Main.java
