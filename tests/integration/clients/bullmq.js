// Runs a BullMQ parent job that adds up its children's results, and prints the sum. One child is delayed, and
// one fails once. Arguments: `standalone` or `cluster`, and HOST:PORT.

const { FlowProducer, QueueEvents, Worker } = require("bullmq");
const { Cluster } = require("ioredis");

async function square(job) {
  if (job.name === "shaky" && job.attemptsMade === 0) {
    throw new Error("the first attempt fails");
  }
  return job.data.number ** 2;
}

async function sum(job) {
  return Object.values(await job.getChildrenValues()).reduce((total, value) => total + value);
}

async function main(mode, address) {
  const [host, port] = address.split(":");
  const node = { host, port: Number(port) };
  // In a cluster, the queues of one flow must share a slot.
  const options = mode === "cluster" ? { connection: new Cluster([node]), prefix: "{jobs}" } : { connection: node };
  // Reading events from the start misses none, however early the job ends.
  const events = new QueueEvents("sums", { ...options, lastEventId: "0" });
  const completed = new Promise((resolve) => events.once("completed", resolve));
  new Worker("squares", square, options);
  new Worker("sums", sum, options);
  await new FlowProducer(options).add({
    name: "parent",
    queueName: "sums",
    children: [
      { name: "plain", queueName: "squares", data: { number: 2 } },
      { name: "late", queueName: "squares", data: { number: 3 }, opts: { delay: 100 } },
      { name: "shaky", queueName: "squares", data: { number: 4 }, opts: { attempts: 2 } },
    ],
  });
  console.log(String((await completed).returnvalue));
  process.exit();
}

main(...process.argv.slice(2));
