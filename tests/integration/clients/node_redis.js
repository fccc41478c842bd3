// node-redis in cluster mode.

const { createCluster } = require("redis");
const drive = require("./driver");

drive("node-redis", async (url) => {
  const cluster = createCluster({ rootNodes: [{ url }] });
  cluster.on("error", (error) => console.error(`event: ${error}`));
  await cluster.connect();
  return {
    add: (key, member) => cluster.sAdd(key, member),
    has: (key, member) => cluster.sIsMember(key, member),
    members: (key) => cluster.sMembers(key),
    size: () => cluster.dbSize(),
    keys: () => cluster.keys("*"),
    scan: () => cluster.scanIterator(),
    close: () => cluster.close(),
  };
});
