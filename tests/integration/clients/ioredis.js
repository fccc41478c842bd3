// ioredis in cluster mode.

const { Cluster } = require("ioredis");
const drive = require("./driver");

drive("ioredis", async (url) => {
  const cluster = new Cluster([url]);
  cluster.on("error", (error) => console.error(`event: ${error}`));
  await new Promise((resolve) => cluster.once("ready", resolve));
  const onMasters = (command) => Promise.all(cluster.nodes("master").map(command));
  return {
    add: (key, member) => cluster.sadd(key, member),
    has: (key, member) => cluster.sismember(key, member),
    members: (key) => cluster.smembers(key),
    size: async () => (await onMasters((master) => master.dbsize())).reduce((sum, size) => sum + size),
    keys: async () => (await onMasters((master) => master.keys("*"))).flat(),
    async *scan() {
      for (const master of cluster.nodes("master")) {
        yield* master.scanStream();
      }
    },
    close: () => cluster.disconnect(),
  };
});
