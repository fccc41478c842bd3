//! Torn, damaged and mutated files and payloads.

use ringshard::persist::aof::{Manifest, Next, Reader};
use ringshard::persist::rdb::{self, LoadOptions};
use ringshard::store::Limits;

use super::*;

const WHOLE: &[&str] = &["SELECT 0", "SET a 1", "MULTI", "SET b 2", "SET c 3", "EXEC"];

fn with_increments(files: &[Vec<u8>]) -> Spec {
    let name = |number| format!("appendonly.aof.{number}.incr.aof");
    let lines = (1..=files.len()).map(|number| format!("file {} seq {number} type i\n", name(number)));
    let spec = always_syncing(4).file(MANIFEST, lines.collect::<String>());
    (1..)
        .zip(files)
        .fold(spec, |spec, (number, file)| spec.file(&format!("appendonlydir/{}", name(number)), file))
}

#[track_caller]
fn assert_refused(spec: &Spec, name: &str, content: &[u8], why: &str) {
    let mut server = spec.spawn();
    server.finish().failure(&format!("{name}: {why}"));
    assert!(fs::read(server.path(name)).unwrap() == content, "the file was changed");
}

#[test]
fn a_torn_tail_is_cut_back_to_the_last_whole_transaction() {
    let whole = encoded(WHOLE);
    let open_transaction = encoded(&["MULTI", "SET a lost", "SET b lost"]);
    for tail in [&open_transaction[..], b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$4\r\nlo"] {
        let torn = [&whole, tail].concat();
        let spec = with_increments(std::slice::from_ref(&torn));
        let why = format!("at offset {}: the file ends within", whole.len());
        assert_refused(&spec.clone().with("aof-load-truncated no"), FIRST_INCREMENT, &torn, &why);
        assert_refused(&with_increments(&[torn.clone(), whole.clone()]), FIRST_INCREMENT, &torn, &why);

        let mut server = spec.start();
        assert!(server.log().contains(&why), "{}", server.log());
        server.run("SET d 4");
        server.restart();
        server.connect().check("MGET a b c d", "['1', '2', '3', '4']");
    }
}

#[test]
fn damage_in_a_log_stops_the_start_with_the_place() {
    let whole = encoded(WHOLE);
    for (middle, why) in [
        (b"garbage\r\n".to_vec(), "damaged data"),
        (b"*2\r\n$3\r\nDEL\r\n$9000\r\na\r\n".to_vec(), "damaged data"),
        (encoded(&["JSON.SET a $ 1"]), "ERR unknown command 'JSON.SET'"),
        (encoded(&["SET a"]), "set has the wrong number of arguments"),
        (encoded(&["SET a 1 NOVELTY"]), "SET failed: ERR syntax error"),
        (encoded(&["SELECT 16"]), "SELECT names none of the 16"),
        (encoded(&["CONFIG SET dir /"]), "config|set does not belong"),
    ] {
        let file = [&whole[..], &middle, &whole].concat();
        let why = format!("at offset {}: {why}", whole.len());
        assert_refused(&with_increments(std::slice::from_ref(&file)), FIRST_INCREMENT, &file, &why);
    }
}

#[test]
fn a_missing_part_or_manifest_stops_the_start() {
    let (spec, whole) = (always_syncing(1), encoded(WHOLE));
    spec.clone()
        .file(MANIFEST, "file gone seq 1 type b\n")
        .spawn()
        .finish()
        .failure("appendonlydir/gone: No such file");
    spec.clone().file(MANIFEST, "file a seq 1\n").spawn().finish().failure("manifest: line 1");
    spec.file(FIRST_INCREMENT, whole).spawn().finish().failure("manifest: it is missing");
}

#[test]
fn damage_in_a_snapshot_stops_the_start_with_the_place() {
    let source = Server::ringshard(1).start();
    source.connect().pipeline(["SET a some-value", "SAVE"]);
    let sound = fs::read(source.path("dump.rdb")).unwrap();
    let (mut changed, len) = (sound.clone(), sound.len());
    changed[len - 12] ^= 1;
    for (file, why) in [
        (&changed[..], format!("at offset {len}: damaged data: the checksum")),
        (&sound[..len - 12], format!("at offset {}, key \"a\": the data ends too early", len - 12)),
        (&[], "at offset 0: the data ends too early".into()),
    ] {
        assert_refused(
            &Server::ringshard(4).with("save '1 0'").file("dump.rdb", file),
            "dump.rdb",
            file,
            &why,
        );
    }
}

/// Changes a few bytes, often to those that announce huge lengths.
fn mutated(sound: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    const HUGE: [&[u8]; 5] = [
        b"\x80\xF0\0\0\0",
        b"\x81\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF",
        b"\xC3\x02\x80\xF0\0\0\0",
        b"\xFF\xFF\xFF\x7F",
        b"2000000000",
    ];
    let mut bytes = sound.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..8) {
            0 => drop(bytes.splice(at..=at, HUGE[rng.usize(..HUGE.len())].iter().copied())),
            1 => bytes.insert(at, rng.u8(..)),
            2 if bytes.len() > 1 => drop(bytes.remove(at)),
            3 | 4 => bytes[at] = rng.u8(..),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

/// Every type in each of its forms, in few bytes, so that mutations hit structure.
fn tiny_values(spec: Spec) -> Server {
    let spec = ["hash-max-listpack-entries 2", "zset-max-listpack-entries 2", "list-max-listpack-size 2"]
        .into_iter()
        .fold(spec.with("stream-node-max-entries 2"), Spec::with);
    let server = spec.start();
    let lines = "SET string abababababababababababababababab\nRPUSH list a 1 -5000 b c\nSADD integers 1 2 70000
        SADD set a b\nHSET small-hash a 1\nHSET hash a 1 b 2 c 3\nZADD small-zset 1 a 2.5 b\nZADD zset 1 a 2 b 3 c
        XADD stream 1-1 a b\nXADD stream 2-1 a c\nXADD stream 3-1 d e\nXGROUP CREATE stream g 0
        XREADGROUP GROUP g c COUNT 2 STREAMS stream >\nXDEL stream 2-1\nPEXPIREAT set 9000000000000\nSAVE";
    server.connect().pipeline(lines.lines());
    server
}

fn peak_address_space_kib(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmPeak:")).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

#[test]
fn mutated_payloads_are_refused_or_give_usable_values() {
    const USES: &str = "DUMP k\nMEMORY USAGE k\nLRANGE k 0 -1\nRPOP k 2\nLINSERT k BEFORE b x\nSMEMBERS k\nSADD k z\nSPOP k
        HGETALL k\nHDEL k a\nZRANGE k 0 -1 REV\nZINCRBY k 1 a\nZPOPMAX k\nXINFO STREAM k FULL\nXREVRANGE k + -
        XREADGROUP GROUP g c STREAMS k >\nXAUTOCLAIM k g d 0 0\nXADD k * a b\nXTRIM k MAXLEN 1\nXINFO GROUPS k";
    let (source, server, mut rng) =
        (tiny_values(Server::valkey()), Server::ringshard(1).start(), seeded_rng());
    let keys = source.run("KEYS *");
    let dumps =
        source.connect().pipeline(keys.items().iter().map(|key| request!["DUMP", key.as_bytes().unwrap()]));
    let mut payloads: Vec<_> = dumps.iter().map(|dump| dump.as_bytes().unwrap()).collect();
    payloads.sort();
    let (mut connection, peak) = (server.connect(), peak_address_space_kib(&server));
    let (mut taken, mut refused) = (0, 0);
    for _ in 0..rounds(1_500) {
        let sound = payloads[rng.usize(..payloads.len())];
        let mut payload = mutated(&sound[..sound.len() - 10], &mut rng);
        payload.extend(10u16.to_le_bytes());
        payload.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload).to_le_bytes());
        let reply = connection.call(request!["RESTORE", "k", 0, &payload[..], "REPLACE"]);
        if reply.is_ok() {
            connection.pipeline(USES.lines());
            taken += 1;
        } else {
            assert!(reply.to_string().starts_with("-ERR Bad data format"), "{reply}");
            refused += 1;
        }
    }
    assert!(taken > 20 && refused > 20, "{taken} were taken and {refused} refused");
    assert!(peak_address_space_kib(&server) < peak + (1 << 20), "a declared length was allocated");
}

#[test]
fn mutated_files_are_read_to_an_end() {
    let source = tiny_values(Server::valkey().with("appendonly yes").with("appendfsync always"));
    let [snapshot, log, manifest] =
        ["dump.rdb", FIRST_INCREMENT, MANIFEST].map(|name| fs::read(source.path(name)).unwrap());
    let limits = Limits::default();
    let options = LoadOptions {
        databases: 16,
        limits,
        recording: Default::default(),
        now: 0,
        skips_expired: false,
        verifies_checksum: true,
    };
    let mut rng = seeded_rng();
    for _ in 0..rounds(1_500) {
        let file = mutated(&snapshot, &mut rng);
        match rdb::load(&mut &file[..], &options) {
            Ok(loaded) => assert!(
                file.starts_with(&snapshot)
                    || loaded.len < 20
                    || file[loaded.len as usize - 8..].starts_with(&[0; 8])
            ),
            Err(error) => assert!(error.offset <= file.len() as u64, "{error}"),
        }
        let file = mutated(&log, &mut rng);
        let mut reader = Reader::new(&file[..], 0);
        while let Ok(Next::Batch(batch)) = reader.read() {
            assert!(batch.commands().all(|(offset, _)| file[offset as usize] == b'*'));
        }
        if let Ok(manifest) = Manifest::parse(&mutated(&manifest, &mut rng)) {
            assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
        }
    }
    // A few go through a whole server, which runs their commands too.
    for _ in 0..rounds(6) {
        let mut server = with_increments(&[mutated(&log, &mut rng)]).spawn();
        wait_until("it is ready or has stopped", || {
            server.log().contains("Ready") || !server.process.is_running()
        });
        if !server.process.is_running() {
            server.finish().failure("at offset");
        }
    }
}
