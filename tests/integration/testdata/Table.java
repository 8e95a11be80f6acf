import com.sun.net.httpserver.HttpServer;
import java.lang.management.ManagementFactory;
import java.net.InetSocketAddress;
import java.util.concurrent.Executors;

/** The server that programs_runtimes_test.go describes. */
public class Table {
    static final int SIZE = 200_000, RUN = 4000, MODULUS = 1_000_003;
    static final String[] table = new String[SIZE];

    static long renew(int i) {
        long value = Long.parseLong(table[i]);
        table[i] = Long.toString(value);
        return value;
    }

    static long sum(int from) {
        long total = 0;
        for (int i = from; i < from + RUN; i++) total += renew(i);
        return total;
    }

    static long mix(int from) {
        long total = 0;
        for (int i = from; i < from + RUN; i++) total = total * 31 % MODULUS + renew(i);
        return total;
    }

    static String stats() {
        long collections = 0;
        for (var collector : ManagementFactory.getGarbageCollectorMXBeans()) collections += collector.getCollectionCount();
        return collections + " " + ManagementFactory.getCompilationMXBean().getTotalCompilationTime();
    }

    static Object answer(String[] path) {
        switch (path[1]) {
        case "sum":
            return sum(Integer.parseInt(path[2]));
        case "mix":
            return mix(Integer.parseInt(path[2]));
        case "trim":
            System.gc();
            return "done";
        default:
            return stats();
        }
    }

    public static void main(String[] args) throws Exception {
        for (int i = 0; i < SIZE; i++) table[i] = Long.toString((long) i * i % MODULUS);
        var server = HttpServer.create(new InetSocketAddress(8080), 0);
        server.setExecutor(Executors.newFixedThreadPool(4));
        server.createContext("/", exchange -> {
            byte[] body = answer(exchange.getRequestURI().getPath().split("/")).toString().getBytes();
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
            exchange.close();
        });
        server.start();
        System.out.println("ready");
    }
}
