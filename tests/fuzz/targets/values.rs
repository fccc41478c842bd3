//! Values for the snapshot target: samples of every type, and the commands that a loaded value must survive.

use std::sync::{Arc, LazyLock};

use ringshard::command::{Args, Call, Caller, FAMILIES, Handler, Registry};
use ringshard::resp::Reply;
use ringshard::store::{Db, Entry, Events, Keyspace, Kind, Limits, Placement, Settings, ShardId};

pub const KEY: &[u8] = b"k";

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| Registry::new(FAMILIES.iter().copied().flatten()));

/// Limits under which a few elements make a value take its large form.
pub fn tight_limits() -> Limits {
    Limits {
        hash_max_listpack_entries: 2,
        set_max_intset_entries: 2,
        set_max_listpack_entries: 2,
        zset_max_listpack_entries: 2,
        list_max_listpack_size: 2,
        stream_node_max_entries: 2,
        ..Limits::default()
    }
}

/// One database, without a node around it.
pub struct Bench(Db);

impl Bench {
    pub fn new() -> Bench {
        let (events, limits, recording) = (Events::empty(), Limits::default(), Default::default());
        let settings = Settings { databases: 1, cluster_enabled: false, events, limits, recording };
        let mut db = Db::new(Arc::new(Placement::even(1)), settings);
        db.hold(Keyspace::new(ShardId(0), 1));
        db.now = 1_000;
        Bench(db)
    }

    /// Reads and changes a value in many ways, and returns what is left of it.
    pub fn exercise(&mut self, entry: Entry, limits: Limits) -> Option<Entry> {
        let commands = match entry.kind() {
            Kind::String => "PFCOUNT k; PFADD k a b; PFMERGE k; INCR k; INCRBYFLOAT k 1.5; APPEND k x",
            Kind::List => {
                "LRANGE k 0 -1; LPOS k a RANK -1; LINSERT k BEFORE a b; LSET k -1 7; LREM k -2 1; RPOP k; LPUSH k c"
            }
            Kind::Set => "SMEMBERS k; SRANDMEMBER k -3; SREM k 1 a; SADD k 70000; SADD k b; SSCAN k 0",
            Kind::Hash => "HGETALL k; HRANDFIELD k -3; HINCRBY k a 1; HDEL k b; HSET k 1 2; HSCAN k 0",
            Kind::SortedSet => {
                "ZRANGE k 0 -1 REV WITHSCORES; ZRANGE k (1 inf BYSCORE; ZLEXCOUNT k [a +; ZRANK k b; ZINCRBY k 1 a; \
                 ZADD k 2 1; ZPOPMIN k; ZREMRANGEBYSCORE k 2 3"
            }
            Kind::Stream => {
                "XINFO STREAM k FULL; XINFO GROUPS k; XINFO CONSUMERS k g; XREVRANGE k + -; XPENDING k g; \
                 XPENDING k g IDLE 1 - + 9; XADD k * f v; XREADGROUP GROUP g c STREAMS k 0; \
                 XREADGROUP GROUP g c STREAMS k >; XCLAIM k g d 1 1-1; XAUTOCLAIM k g d 1 0; XACK k g 1-1; \
                 XDEL k 2-1; XTRIM k MAXLEN 2; XINFO GROUPS k; XGROUP DELCONSUMER k g c"
            }
        };
        self.0.settings.limits = limits;
        self.0.rng.seed(1);
        self.0.insert(entry);
        self.run(commands);
        self.take()
    }

    /// Returns how many of the commands failed.
    fn run(&mut self, commands: &str) -> usize {
        let fails = |line: &&str| {
            let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
            let command = REGISTRY.resolve(Args(&words)).unwrap_or_else(|_| panic!("{line} is malformed"));
            let Handler::Data(run) = command.run else { panic!("{line} needs a node") };
            run(&mut Call::new(Args(&words), &mut self.0, &mut Reply::default(), &Caller::default())).is_err()
        };
        commands.split("; ").filter(fails).count()
    }

    fn take(&mut self) -> Option<Entry> {
        let entry = self.0.inspect(KEY).cloned();
        self.run("DEL k");
        entry
    }
}

/// Every type, in its packed and its large form.
pub fn samples() -> Vec<Entry> {
    let compressible = format!("SET k {}", "abc".repeat(20));
    let makers = [
        "SET k text PXAT 9000000000000",
        "SET k -70000",
        &compressible,
        "PFADD k a b c",
        "RPUSH k a 1 -5000 b 5000000000",
        "SADD k 1 2 -300",
        "SADD k a b 3",
        "HSET k a 1 b two c 2.5",
        "ZADD k 1 a 2.5 b inf c",
        "XADD k 1-1 f v; XADD k 2-1 f 7; XADD k 3-1 g v h w; XADD k 4-1 f v; XDEL k 3-1; XGROUP CREATE k g 0; \
         XREADGROUP GROUP g c COUNT 2 STREAMS k >; XGROUP CREATECONSUMER k g idle",
    ];
    let (mut bench, mut samples) = (Bench::new(), Vec::new());
    for limits in [Limits::default(), tight_limits()] {
        bench.0.settings.limits = limits;
        for commands in makers {
            assert_eq!(bench.run(commands), 0, "{commands}");
            samples.extend(bench.take());
        }
    }
    samples
}
