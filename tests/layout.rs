//! Enforces the layers that `docs/architecture.md` describes, by reading the source.
//!
//! 1. A module uses only what is listed before it in [`ORDER`], and the server's files form no circle.
//! 2. A type of the engine has one inherent `impl`, in the file that defines it.
//! 3. The engine's state keeps its fields private, unless it is one of the plain [`RECORDS`].
//! 4. A state machine does no I/O and reads no clock; the driver of the same name does that for it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Folders and files below `src/`.
const ORDER: &[&str] = &[
    "base",
    "memory",
    "resp",
    "store",
    "persistence",
    "command",
    "script",
    "config",
    "acl",
    "process",
    "tls",
    "runtime",
    "client",
    "replication",
    "cluster",
    "sentinel",
    "engine/state",
    "engine/connection",
    "engine/mesh",
    "engine/context",
    "engine/work",
    "engine/features",
    "engine/request",
    "drivers/accept",
    "drivers/persistence",
    "drivers/replication",
    "drivers/cluster",
    "drivers/sentinel",
    "drivers/metrics",
    "drivers/control",
    "node",
    "tools",
    "compat",
];

/// A file, the module that it may use although that comes later, and why.
const EXCEPTIONS: &[(&str, &str, &str)] = &[
    ("command/spec", "engine", "the released `Handler` names `Shard` and `Session`"),
    ("store/keyspace", "command", "the released `Keyspace::waiters` lists `Waiter`s"),
    ("node", "compat", "the released names under `ringshard::node` must be found there"),
];

/// Structs of the engine's state with visible fields: groups of parts, and data without an invariant to protect.
const RECORDS: &[&str] = &[
    "AofState",
    "Awaited",
    "Batch",
    "ClientDetails",
    "ClientInfo",
    "ClientRegistry",
    "CommandStats",
    "Connection",
    "ConnectionTable",
    "Diagnostics",
    "Endpoints",
    "EvictionStep",
    "ForwardedCommand",
    "Gate",
    "Loan",
    "LongScript",
    "Mail",
    "Memory",
    "MemoryLimit",
    "Mesh",
    "Meter",
    "Pause",
    "ProcessState",
    "PubSub",
    "PublishedState",
    "PushTargets",
    "ReplyToken",
    "Request",
    "Scripts",
    "Session",
    "ShardStats",
    "Shortage",
    "SlowCommand",
    "SocketEntry",
    "Spike",
    "Status",
    "StopRequest",
    "Totals",
    "Tracker",
    "TrackingTotals",
    "View",
];

const STATE: [&str; 3] = ["engine/state", "engine/connection", "engine/mesh"];
const SERVER: [&str; 3] = ["engine", "drivers", "node"];
const MACHINES: [&str; 3] = ["replication", "cluster", "sentinel"];
const IO_AND_CLOCKS: [&str; 8] = [
    "std::fs",
    "std::thread",
    "Instant::now",
    "SystemTime",
    "TcpStream",
    "crate::runtime",
    "base::threads",
    "libc::",
];

/// Each file's code by its module's path, without comments, strings and unit tests.
type Sources = BTreeMap<String, String>;

fn sources() -> Sources {
    fn visit(folder: &Path, root: &Path, sources: &mut Sources) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                visit(&path, root, sources);
            } else if let Some(name) = path.strip_prefix(root).unwrap().to_str().unwrap().strip_suffix(".rs")
                && !["lib", "main"].contains(&name)
                && !name.split('/').any(|part| part == "tests")
            {
                let module = name.strip_suffix("/mod").unwrap_or(name);
                sources.insert(module.into(), code_of(&fs::read_to_string(&path).unwrap()));
            }
        }
    }
    let (root, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Sources::new());
    visit(&root, &root, &mut sources);
    sources
}

fn code_of(text: &str) -> String {
    let mut rest = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut code = String::new();
    while let Some(first) = rest.chars().next() {
        let end_of = |end: &str, from: usize| from + rest[from..].find(end).unwrap() + end.len();
        let skipped = match rest.as_bytes() {
            [b'/', b'/', ..] => end_of("\n", 0) - 1,
            [b'r', b'#', b'"', ..] => end_of("\"#", 3),
            [b'\'', b'\\', ..] => end_of("'", 3),
            [b'\'', _, b'\'', ..] => 3,
            [b'"', ..] => {
                let mut is_escaped = false;
                let is_end = |byte: u8| {
                    let was_escaped = is_escaped;
                    is_escaped = byte == b'\\' && !was_escaped;
                    !was_escaped && byte == b'"'
                };
                2 + rest.bytes().skip(1).position(is_end).unwrap()
            }
            _ => {
                code.push(first);
                first.len_utf8()
            }
        };
        rest = &rest[skipped..];
    }
    code
}

fn is_within(module: &str, folder: &str) -> bool {
    module.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Reads the path or the `use` tree at the start of `text`, and adds every path in it to `paths`.
fn read_paths(text: &mut &str, mut path: Vec<String>, paths: &mut Vec<Vec<String>>) {
    loop {
        *text = text.trim_start();
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest;
            while !text.trim_start().starts_with('}') {
                read_paths(text, path.clone(), paths);
                *text = text[text.find([',', '}']).unwrap()..].trim_start_matches(',');
            }
            *text = &text.trim_start()[1..];
            return;
        }
        let len = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        path.push(text[..len].into());
        *text = &text[len..];
        match text.strip_prefix("::") {
            Some(rest) => *text = rest,
            None => return paths.push(path),
        }
    }
}

/// The other files that a file names, directly or through a module that it imports.
fn imports(module: &str, sources: &Sources) -> BTreeSet<String> {
    let code = &sources[module];
    let is_in_path = |c: char| c.is_alphanumeric() || "_:$".contains(c);
    let mut paths = Vec::new();
    let mut rest = &code[..];
    while let Some(start) = rest.find(is_in_path) {
        rest = &rest[start..];
        let before = rest.len();
        read_paths(&mut rest, Vec::new(), &mut paths);
        rest = &rest[usize::from(rest.len() == before)..];
    }
    let mut named = BTreeMap::new();
    let mut found = BTreeSet::new();
    for path in paths.iter().filter(|path| path.len() > 1) {
        let mut at = match &path[0][..] {
            "crate" => String::new(),
            "self" | "super" => module.to_owned(),
            child if sources.contains_key(&format!("{module}/{child}")) => format!("{module}/{child}"),
            name => named.get(name).cloned().unwrap_or_else(|| "?".to_owned()),
        };
        let mut is_module = true;
        for name in path.iter().skip(usize::from(path[0] != "super")) {
            let child = format!("{at}/{name}").trim_start_matches('/').to_owned();
            match &name[..] {
                "self" => {}
                "super" => at.truncate(at.rfind('/').unwrap_or(0)),
                _ if is_module && sources.contains_key(&child) => at = child,
                _ => is_module = false,
            }
        }
        // Importing a module uses nothing yet. Naming something in it does.
        if is_module {
            named.insert(at.rsplit('/').next().unwrap().to_owned(), at);
        } else if at != module && sources.contains_key(&at) {
            found.insert(at);
        }
    }
    found
}

fn is_excepted(from: &str, to: &str) -> bool {
    EXCEPTIONS.iter().any(|&(file, module, _)| from == file && is_within(to, module))
}

fn upward_imports(sources: &Sources) -> Vec<String> {
    let rank = |module: &str| {
        let rank = ORDER.iter().position(|folder| is_within(module, folder));
        rank.unwrap_or_else(|| panic!("{module} has no place in ORDER"))
    };
    let mut faults = Vec::new();
    for from in sources.keys() {
        let upward =
            imports(from, sources).into_iter().filter(|to| rank(to) > rank(from) && !is_excepted(from, to));
        faults.extend(upward.map(|to| format!("{from} uses {to}")));
    }
    faults
}

/// The shortest circle through each of the server's files that is on one, unless an earlier circle has that file.
fn circles(sources: &Sources) -> Vec<String> {
    let is_server = |module: &String| SERVER.iter().any(|folder| is_within(module, folder));
    let edges: BTreeMap<_, Vec<_>> = (sources.keys().filter(|module| is_server(module)))
        .map(|from| (from, imports(from, sources).into_iter().filter(is_server).collect()))
        .collect();
    let (mut circles, mut reported) = (Vec::new(), BTreeSet::new());
    for &start in edges.keys() {
        let (mut ways, mut seen) = (std::collections::VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(way) = ways.pop_front().filter(|_| !reported.contains(start)) {
            let next = &edges[way[way.len() - 1]];
            if next.contains(start) {
                circles
                    .push(way.iter().chain([&start]).map(|it| it.as_str()).collect::<Vec<_>>().join(" -> "));
                reported.extend(way);
                break;
            }
            ways.extend(next.iter().filter(|to| seen.insert(*to)).map(|to| [&way[..], &[to]].concat()));
        }
    }
    circles
}

fn name_at(text: &str) -> &str {
    &text[..text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())]
}

/// Each struct or enum at the top of a file, with its definition.
fn types(code: &str) -> impl Iterator<Item = (&str, &str)> {
    let starts = std::iter::once(0).chain(code.match_indices('\n').map(|(at, _)| at + 1));
    starts.filter_map(|start| {
        let item = code[start..].trim_start_matches("pub(crate) ").trim_start_matches("pub(super) ");
        let item = item.trim_start_matches("pub ");
        let rest = item.strip_prefix("struct ").or(item.strip_prefix("enum "))?;
        let is_one_line = rest.lines().next()?.ends_with(';');
        Some((name_at(rest), &rest[..rest.find(if is_one_line { ";" } else { "\n}" })?]))
    })
}

fn inherent_impls(code: &str) -> impl Iterator<Item = &str> {
    let headers =
        code.lines().filter_map(|line| line.strip_prefix("impl")).filter(|line| !line.contains(" for "));
    headers.map(|header| name_at(header.strip_prefix(' ').or(header.split("> ").nth(1)).unwrap()))
}

fn scattered_impls(sources: &Sources) -> Vec<String> {
    let in_engine = sources.iter().filter(|(module, _)| is_within(module, "engine"));
    let engine_types: BTreeSet<_> =
        in_engine.flat_map(|(_, code)| types(code)).map(|(name, _)| name).collect();
    let mut faults = Vec::new();
    for (module, code) in sources.iter().filter(|(module, _)| SERVER.iter().any(|it| is_within(module, it))) {
        let mut implemented = BTreeSet::new();
        for name in inherent_impls(code) {
            let is_own = types(code).any(|(own, _)| own == name);
            let is_second = !implemented.insert(name) && is_within(module, "engine");
            if engine_types.contains(name) && !is_own || is_second {
                faults.push(format!("{module} has a further impl of {name}"));
            }
        }
    }
    faults
}

fn structs_with_visible_fields(sources: &Sources) -> BTreeSet<&str> {
    let state = sources.iter().filter(|(module, _)| STATE.iter().any(|folder| is_within(module, folder)));
    let is_visible = |definition: &str| definition.contains("pub ") || definition.contains("pub(");
    state.flat_map(|(_, code)| types(code)).filter(|(_, it)| is_visible(it)).map(|(name, _)| name).collect()
}

#[track_caller]
fn assert_none(faults: Vec<String>) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn a_module_uses_only_those_before_it() {
    assert_none(upward_imports(&sources()));
}

#[test]
fn every_exception_is_still_needed() {
    let sources = sources();
    for (file, module, reason) in EXCEPTIONS {
        assert!(imports(file, &sources).iter().any(|to| is_within(to, module)), "no longer true: {reason}");
    }
}

#[test]
fn the_servers_files_form_no_circle() {
    assert_none(circles(&sources()));
}

#[test]
fn a_type_of_the_engine_has_one_impl_in_its_own_file() {
    assert_none(scattered_impls(&sources()));
}

#[test]
fn state_keeps_its_fields_private_unless_it_is_a_plain_record() {
    let sources = sources();
    let (found, listed) = (structs_with_visible_fields(&sources), RECORDS.iter().copied().collect());
    let unlisted = found.difference(&listed).map(|name| format!("{name} has visible fields"));
    assert_none(
        unlisted.chain(listed.difference(&found).map(|name| format!("{name} need not be listed"))).collect(),
    );
}

#[test]
fn each_state_machine_has_a_driver_and_leaves_io_and_clocks_to_it() {
    let sources = sources();
    let mut faults = Vec::new();
    for machine in MACHINES {
        assert!(sources.contains_key(&format!("drivers/{machine}")), "{machine} has no driver");
        for (module, code) in sources.iter().filter(|(module, _)| is_within(module, machine)) {
            let found = IO_AND_CLOCKS.iter().filter(|name| code.contains(*name));
            faults.extend(found.map(|name| format!("{module} uses {name}")));
        }
    }
    assert_none(faults);
}

#[test]
fn the_checks_find_planted_faults() {
    let planted = [
        ("engine", ""),
        (
            "engine/state",
            "pub struct Table {\n    pub rows: u8,\n}\nfn f() { super::work::run() } // crate::node::X\n",
        ),
        (
            "engine/work",
            "use crate::{engine::state::{self, Table}, node};\nimpl Table {\n}\nconst A: &str = \"node::X\";\n",
        ),
        ("node", "fn f() {}\n"),
    ];
    let sources = planted.into_iter().map(|(module, text)| (module.into(), code_of(text))).collect();
    assert_eq!(upward_imports(&sources), ["engine/state uses engine/work"]);
    assert_eq!(circles(&sources), ["engine/state -> engine/work -> engine/state"]);
    assert_eq!(scattered_impls(&sources), ["engine/work has a further impl of Table"]);
    assert_eq!(structs_with_visible_fields(&sources), BTreeSet::from(["Table"]));
}
