// Usage: cluster.cjs PORT CODE. Runs the manual's code, and prints what it found.
const { once } = require("node:events");
const { Cluster } = require("ioredis");

const [port, code] = process.argv.slice(2);
const AsyncFunction = (async () => {}).constructor;

async function main() {
  const cluster = new Cluster([{ host: "127.0.0.1", port: Number(port) }]);
  await once(cluster, "ready");
  const example = new AsyncFunction("cluster", `${code}; return [sizes, facts];`);
  console.log(JSON.stringify(await example(cluster)));
  cluster.disconnect();
}

main();
