// The server that programs_runtimes_test.go describes.
const fs = require("fs/promises");
const http = require("http");
const { PerformanceObserver } = require("perf_hooks");
const v8 = require("v8");

const size = 200_000, run = 4000, modulus = 1_000_003;
const table = Array.from({ length: size }, (_, i) => ({ text: String((i * i) % modulus) }));

function renew(i) {
  const value = Number(table[i].text);
  table[i] = { text: String(value) };
  return value;
}

let collections = 0;
new PerformanceObserver((list) => (collections += list.getEntries().length)).observe({ entryTypes: ["gc"] });

// Only the compilers put anything into the code space.
let compiled = 0, codeSize = 0;
function measureCode() {
  const now = v8.getHeapSpaceStatistics().find((s) => s.space_name === "code_space").space_used_size;
  compiled += Math.max(0, now - codeSize);
  codeSize = now;
}

const verbs = {
  sum(from) {
    let total = 0;
    for (let i = from; i < from + run; i++) total += renew(i);
    return total;
  },
  mix(from) {
    let total = 0;
    for (let i = from; i < from + run; i++) total = ((total * 31) % modulus) + renew(i);
    return total;
  },
  trim: () => gc(),
  stats: () => (measureCode(), `${collections} ${compiled}`),
};

http
  .createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const [, verb, from] = request.url.split("/");
    await fs.stat(__filename); // By way of the thread pool.
    response.end(String(verbs[verb](Number(from))));
  })
  .listen(8080, () => console.log("ready"));
