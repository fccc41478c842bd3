//! Files, command lines, `CONFIG SET` and rewriting, seen from outside the module.

use std::fs;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;

use super::*;

fn shown(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(name.as_bytes()).remove(0).1).unwrap()
}

fn set(config: &mut Config, pairs: &[(&str, &str)]) -> Result<(), String> {
    let pairs: Vec<_> = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    config.set(&pairs, false).map_err(|error| error.to_string())
}

fn load(path: &Path) -> Config {
    Config::from_arguments([path]).unwrap()
}

#[test]
fn names_are_unique_and_shown_values_read_back() {
    let mut config = NodeConfig::default();
    for directive in Directive::table() {
        for name in directive.names() {
            assert!(std::ptr::eq(Directive::named(name.as_bytes()).unwrap(), directive), "{name}");
        }
        let value = directive.value(&config);
        directive.assign(&mut config, &[value]).unwrap();
        let from_lines = read_back(directive, &config);
        assert!(directive.has_default(&config) && directive.has_default(&from_lines), "{}", directive.name());
    }
}

fn read_back(directive: &Directive, config: &NodeConfig) -> NodeConfig {
    let mut reader = reader::Reader::default();
    reader.read_text(directive.plain_lines(config).join("\n").as_bytes(), Path::new("text"));
    assert!(reader.mistakes.is_empty(), "{:?}", reader.mistakes);
    reader.config
}

#[test]
fn values_are_typed() {
    let text =
        b"port 7000\ncpus 4,0-2\nmaxmemory 2GB\ncluster-node-timeout 1500\nslaveof ::1 7001\nbind * -::*";
    let config = Config::from_text(text).unwrap();
    assert_eq!((config.port, config.maxmemory), (7000, 2 << 30));
    assert_eq!(config.cpus, Some(vec![4, 0, 1, 2]));
    assert_eq!(config.cluster_node_timeout, Duration::from_millis(1500));
    assert_eq!(config.replicaof, Some(("::1".into(), 7001)));
    assert_eq!(config.bind[1].resolve(1).unwrap().to_string(), "[::]:1");
    assert!(config.bind[1].optional && !config.bind[0].optional);
}

#[test]
fn save_lines_add_up_until_cleared() {
    let save = |text: &str| shown(&Config::from_text(text.as_bytes()).unwrap(), "save");
    assert_eq!(save("save 10 1\nsave 20 2 30 3"), "10 1 20 2 30 3");
    assert_eq!(save("save 10 1\nsave"), "");
    assert_eq!(save("save 10 1\nsave ''\nsave \"20 2\""), "20 2");
}

#[test]
fn however_a_file_is_saved_it_gives_the_same_settings() {
    let clean = "# caf\u{e9}\nport 7000\nrequirepass p\u{e4}ss\nsave 10 1\n";
    let utf16 =
        |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{clean}");
    let variants = [
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        b"  # caf\xe9 isn't closed\n\tPORT\t\"7000\"  \nRequirePass 'p\xc3\xa4ss'\nSAVE \"10 1\"".to_vec(),
    ];
    let expected = Config::from_text(clean.as_bytes()).unwrap().get(b"*");
    for variant in variants {
        assert!(Config::from_text(&variant).unwrap().get(b"*") == expected, "{variant:?}");
    }
}

#[test]
fn mistakes_name_the_line_and_never_the_value() {
    for (line, reason) in [
        ("maxmemroy 1gb", "unknown directive maxmemroy; the nearest name is maxmemory"),
        ("prot 1", "unknown directive prot; the nearest name is port"),
        ("colour blue", "unknown directive colour"),
        ("port 70000", "port: argument must be between 0 and 65535 inclusive"),
        ("port 1 # one", "port: wrong number of arguments (a comment needs a line of its own)"),
        ("requirepass top secret", "requirepass: wrong number of arguments"),
        ("requirepass \"secret", "unbalanced quotes"),
        ("rename-command get", "rename-command: wrong number of arguments"),
        ("loadmodule x.so", "loadmodule: Ringshard does not support modules"),
        ("socket-mark-id 1", "socket-mark-id: Ringshard supports only the default, \"0\""),
        ("sentinel myid x", "a sentinel line needs the --sentinel option"),
        ("cpus 1,0-2", "cpus: argument must list different CPUs below 1024, such as 0,2-5"),
    ] {
        let error = Config::from_text(format!("# first\n{line}").as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), format!("text, line 2: {reason}"));
    }
}

#[test]
fn options_override_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("node.conf");
    fs::write(&file, "port 1\ntimeout 5\nsentinel monitor m ::1 1 2").unwrap();
    let options = "--sentinel --port 2 --save --requirepass --odd --bind ::1 -10.0.0.1 --shards=3".split(' ');
    let config = Config::from_arguments([file.to_str().unwrap()].into_iter().chain(options)).unwrap();
    assert_eq!((config.port, config.shards, config.timeout.as_secs()), (2, Some(3), 5));
    assert_eq!([shown(&config, "save"), shown(&config, "requirepass")], ["", "--odd"]);
    assert_eq!(shown(&config, "bind"), "::1 -10.0.0.1");
    assert_eq!(config.source.sentinel_lines[0].origin, Origin::File { path: file, line: 3 });
}

#[test]
fn includes_expand_in_order_and_cannot_loop() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("main");
    fs::write(&file, format!("dir {}\ninclude *.conf", dir.path().display())).unwrap();
    fs::write(dir.path().join("b.conf"), "port 2").unwrap();
    fs::write(dir.path().join("a.conf"), "port 1\nhz 7").unwrap();
    assert_eq!((load(&file).port, load(&file).hz), (2, 7));
    fs::write(dir.path().join("c.conf"), "include main").unwrap();
    assert!(Config::from_arguments([&file]).unwrap_err().to_string().contains("include itself"));
}

#[test]
fn set_is_all_or_nothing() {
    let mut config = Config::default();
    for (name, value, reason) in [
        ("databases", "3", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("TIMEOUT", "1", "duplicate parameter"),
        ("maxmemory", "99999999999gb", "argument must be a memory value"),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("save", "1 2 3", "Invalid save parameters"),
    ] {
        let expected = format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}");
        assert_eq!(set(&mut config, &[("timeout", "9"), (name, value)]), Err(expected));
        assert_eq!(config.timeout, Duration::ZERO);
    }
    set(&mut config, &[("slave-priority", "7"), ("client-output-buffer-limit", "pubsub 1k 1kb 3")]).unwrap();
    assert_eq!(config.replica_priority, 7);
    let limits = "normal 0 0 0 slave 268435456 67108864 60 pubsub 1000 1024 3";
    assert_eq!(shown(&config, "client-output-*"), limits);
}

#[test]
fn rewriting_keeps_comments_and_lines_that_are_still_right() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("node.conf");
    let head = format!("dir {}\n# memory\nMAXMEMORY 1gb\n\n", dir.path().canonicalize().unwrap().display());
    fs::write(&file, format!("{head}slave-priority 1\n# users\nuser a on\nuser b on\n# end\n")).unwrap();
    let mut config = load(&file);
    set(&mut config, &[("replica-priority", "2"), ("masterauth", "x\nport 1")]).unwrap();
    let tail = "# end\n# Generated by CONFIG REWRITE\nmasterauth \"x\\nport 1\"\n";
    for _ in 0..2 {
        config.rewrite(&[("user", &["user b off".to_owned()])]).unwrap();
        let expected = format!("{head}replica-priority 2\n# users\nuser b off\n{tail}");
        assert_eq!(fs::read_to_string(&file).unwrap(), expected);
    }
}

#[test]
fn rewriting_wins_over_includes_and_broken_lines() {
    let dir = tempfile::tempdir().unwrap();
    let (file, included) = (dir.path().join("node.conf"), dir.path().join("included"));
    let text = format!("timeout 1\ninclude {}\n", included.display());
    fs::write(&file, &text).unwrap();
    fs::write(&included, "timeout 2\nsave 5 5").unwrap();
    let mut config = load(&file);
    fs::write(&file, text + "prot 1").unwrap();
    set(&mut config, &[("timeout", "0"), ("save", "7 7")]).unwrap();
    config.rewrite(&[]).unwrap();
    assert!(load(&file).get(b"*") == config.get(b"*"));
    assert!(fs::read_to_string(&file).unwrap().contains("# ??? prot 1"));
}

proptest! {
    #[test]
    fn an_accepted_value_survives_being_written(
        directive in 0..Directive::table().len(),
        value in r#"(yes|no|-1|0|7|1kb|%|[ "'\\#\n,-]|é|normal){0,5}"#,
    ) {
        let directive = &Directive::table()[directive];
        let mut config = NodeConfig::default();
        if directive.assign(&mut config, &[value.into_bytes()]).is_ok() {
            prop_assert_eq!(directive.value(&read_back(directive, &config)), directive.value(&config));
        }
    }
}
