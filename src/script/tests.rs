//! The engine against a host of its own. Its answers are compared with Valkey's in the integration tests.

use super::catalog::MAX_EVAL_SCRIPTS;
use super::*;

/// Answers a command with its second word, taken as an encoded reply.
#[derive(Default)]
struct Echo {
    checks: u32,
    stops_after: Option<u32>,
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        reply.raw(args[1]);
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn set_propagating(&mut self, _: bool) {}

    fn should_stop(&mut self) -> bool {
        self.checks += 1;
        self.stops_after.is_some_and(|limit| self.checks > limit)
    }
}

#[derive(Default)]
struct Bench {
    catalog: Catalog,
    engine: Engine,
    host: Echo,
}

impl Bench {
    fn eval(&mut self, text: &str) -> String {
        let mut reply = Reply::default();
        let digest = self.engine.add_script(&self.catalog, text.as_bytes(), false).unwrap().digest;
        let inputs = Inputs { keys: &[], args: &[] };
        if let Err(error) = self.engine.run_script(&digest, inputs, &mut self.host, &mut reply) {
            error.write_to(&mut reply, "eval");
        }
        String::from_utf8_lossy(&reply.to_vec()).replace("\r\n", " ")
    }

    #[track_caller]
    fn fails(&mut self, text: &str, expected: &str) {
        let reply = self.eval(text);
        assert!(reply.starts_with('-') && reply.contains(expected), "{text}: {reply}");
        assert_eq!(self.eval("return redis.call('x', ':7\\r\\n')"), ":7 ");
    }
}

#[test]
fn a_script_cannot_outlive_its_kill() {
    let mut bench = Bench::default();
    for text in [
        "while true do end",
        "return ('a'):rep(50):find(('a*'):rep(40) .. 'b')",
        "while true do pcall(string.gsub, 'a', 'a', function() while true do end end) end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "local function spin() while true do end end while true do xpcall(error, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
    ] {
        bench.host = Echo { checks: 0, stops_after: Some(5) };
        bench.fails(text, "ERR Script killed by user with SCRIPT KILL. script: on @user_script:1.");
    }
}

#[test]
fn endless_values_are_refused() {
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(try_endless_values).unwrap().join().unwrap();
}

fn try_endless_values() {
    let doubled = "local t = {('x'):rep(1000)} for i = 1, 14 do t = {t, t} end";
    let mut bench = Bench::default();
    bench.fails("local t = {} t[1] = t return t", "reached lua stack limit");
    bench.fails("local t = {} t.map = {[t] = t} return t", "reached lua stack limit");
    bench.fails(&format!("{doubled} return t"), "reply is larger");
    bench.fails(&format!("{doubled} return cjson.encode(t)"), "value is larger");
    bench.fails(&format!("{doubled} return cmsgpack.pack(t)"), "value is larger");
    bench.fails("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e5))", "too many nested");
    bench.fails(
        "cjson.encode_max_depth(1e9) local t = {} t.a = t return cjson.encode(t)",
        "excessive nesting",
    );
    bench.fails("return cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested");
    bench.fails("return cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow");
    bench.fails("return cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes");
    bench.fails("return cmsgpack.unpack('\\129\\192\\1')", "table index is nil");
    bench.fails("return struct.unpack(('b'):rep(1e5), ('x'):rep(1e5))", "stack overflow");
    bench.fails("return unpack({1, 2, 3}, -2, 2147483647)", "too many results");
    bench.fails("return string.find(('a'):rep(1e5), ('a?'):rep(1e5))", "pattern too complex");
    bench.fails("return ('a'):rep(1e5):gsub(('a?'):rep(1e5), '')", "pattern too complex");
    bench.fails("local function f() return ('a'):gsub('a', f) end f()", "C stack overflow");
    bench.fails("local s = 'x' while true do s = s .. s end", "not enough memory");
}

#[test]
fn scripts_share_nothing_they_can_change() {
    let mut bench = Bench::default();
    for text in [
        "_G.x = 1",
        "string.rep = nil",
        "cjson.encode = nil",
        "rawset(redis, 'call', 1)",
        "setmetatable(math, nil)",
        "getmetatable(_G).__index = {}",
        "getmetatable('').__index.rep = nil",
        "rawget(_G, 'redis').call = nil",
        "loadstring('x = 1')()",
        "table.insert(getmetatable(redis), 1)",
    ] {
        bench.fails(text, "Attempt to modify a readonly table");
    }
    bench.eval("local _, all = pairs(redis) all.call = nil cjson.encode_max_depth(1)");
    assert_eq!(bench.eval("return {type(redis.call), cjson.encode({{1}})}"), "*2 $8 function $5 [[1]] ");
    assert_eq!(bench.eval("return (loadstring(string.dump(function() end)))"), "$-1 ");
    for name in ["io", "debug", "require", "dofile", "loadfile", "setfenv", "newproxy"] {
        bench.fails(&format!("return {name}"), "nonexistent global variable");
    }
}

#[test]
fn scripts_from_eval_are_evicted_unless_used_or_loaded() {
    let mut bench = Bench::default();
    let loaded = bench.engine.add_script(&bench.catalog, b"return 'loaded'", true).unwrap().digest;
    for round in 0..MAX_EVAL_SCRIPTS * 2 {
        bench.eval(&format!("return {round}"));
        bench.eval("return 'hot'");
    }
    let mut is_known = |digest| bench.engine.find_script(&bench.catalog, &digest).is_some();
    assert!(is_known(loaded) && is_known(Digest::of(b"return 'hot'")));
    assert!(!is_known(Digest::of(b"return 0")));
    assert!(bench.catalog.script_totals().0 <= MAX_EVAL_SCRIPTS + 1);
}
