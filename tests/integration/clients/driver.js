// What driver.rs describes, for any JavaScript library.

const { setTimeout: sleep } = require("node:timers/promises");

const KEYS = 32;
const PAUSE_MS = 10;

async function write(name, library) {
  for (let number = 0; ; number++) {
    const key = `{${number % KEYS}}:${name}`;
    try {
      await library.add(key, String(number));
      console.log(`${(await library.has(key, String(number))) ? "ok" : "missing"} ${number}`);
    } catch (error) {
      console.log(`failed ${number} ${error.constructor.name} ${JSON.stringify(error.message)}`);
    }
    await sleep(PAUSE_MS);
  }
}

async function census(library) {
  console.log(String(await library.size()));
  console.log(String((await library.keys()).length));
  for await (const keys of library.scan()) {
    for (const key of keys) {
      console.log([key, ...(await library.members(key))].join(" "));
    }
  }
  await library.close();
}

// `connect` takes a URL, and gives the methods used above.
module.exports = async function drive(name, connect) {
  const [mode, address] = process.argv.slice(2);
  const library = await connect(`redis://${address}`);
  await (mode === "write" ? write(name, library) : census(library));
};
