// Usage: bullmq.cjs SOCKET write|read. Reading prints how many jobs a worker gets whole.
const { Queue, Worker } = require("bullmq");

const [socket, step] = process.argv.slice(2);
const options = { connection: { path: socket } };

async function write() {
  const queue = new Queue("mail", options);
  for (let id = 0; id < 100; id++) await queue.add("send", { cart: "full" }, { priority: id % 2 });
  await queue.close();
}

async function read() {
  const worker = new Worker("mail", null, options);
  let found = 0;
  for (let job; (job = await worker.getNextJob("token", { block: false })); ) {
    found += job.data.cart === "full";
    await job.moveToCompleted("sent", "token", false);
  }
  console.log(found);
  await worker.close();
}

({ write, read })[step]();
