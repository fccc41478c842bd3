//! The append-only log. An input is read as a manifest and as a file of commands. Its first two bytes say where
//! the file is cut, and where a read ends.

use ringshard::persist::Result;
use ringshard::persist::aof::{BaseWriter, Ending, Manifest, Next, Reader, closing};
use ringshard::persist::rdb::Header;
use ringshard::resp::write_command;

use super::{assert_harmless, encoded, values};

/// Each with its offset.
type Commands = Vec<(u64, Vec<Vec<u8>>)>;

/// How much the reader takes at a time.
const READ_BYTES: usize = 128 * 1024;

pub fn check(input: &[u8]) -> bool {
    let [cut, split, file @ ..] = input else { return false };
    let place = |share: u8| file.len() * usize::from(share) / 255;
    check_manifest(file) | check_commands(file, place(*cut), place(*split))
}

fn check_manifest(text: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(text) else { return false };
    assert!(manifest.files().chain(&manifest.history).all(|file| !file.name.contains('/')));
    assert!(manifest.increments.iter().all(|part| part.sequence < manifest.next_increment("log").sequence));
    assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    true
}

fn check_commands(file: &[u8], cut: usize, split: usize) -> bool {
    let whole = read(file, READ_BYTES as u64);
    if (1..=file.len()).contains(&split) {
        // A first command of the right length makes the first read end at `split`.
        let mut padded = Vec::new();
        write_command(&mut padded, &[vec![0; READ_BYTES - split % 16_384 - "*1\r\n$131072\r\n\r\n".len()]]);
        let start = (READ_BYTES - padded.len()) as u64;
        padded.extend(file);
        let in_two = read(&padded, start).map(|(commands, ending)| (commands[1..].to_vec(), ending));
        assert_eq!(in_two.as_ref().map_err(ToString::to_string), whole.as_ref().map_err(ToString::to_string));
    }
    let Ok((commands, ending)) = whole.inspect_err(|error| assert_harmless(error)) else { return false };

    if let Ending::Torn { whole_len } = ending {
        let mended = read(&file[..whole_len as usize - READ_BYTES], READ_BYTES as u64);
        let (kept, ending) = mended.expect("a file is sound without its torn tail");
        assert!(kept == commands && !matches!(ending, Ending::Torn { .. }));
    }
    // A cut within a value that looks like a command is refused, as it cannot be told from a wrong length.
    if let Ok((kept, _)) = read(&file[..cut], READ_BYTES as u64) {
        let count = |name: &str| {
            let is_named =
                |words: &[Vec<u8>]| matches!(words, [word] if word.eq_ignore_ascii_case(name.as_bytes()));
            kept.iter().filter(|(_, words)| is_named(words)).count()
        };
        assert!(commands.starts_with(&kept), "a cut changed a command");
        assert_eq!(count("MULTI"), count("EXEC"), "half a transaction is replayed");
    }
    true
}

fn read(file: &[u8], offset: u64) -> Result<(Commands, Ending)> {
    let (mut reader, mut commands) = (Reader::new(file, offset), Commands::new());
    loop {
        match reader.read()? {
            Next::Batch(batch) => commands.extend(
                batch.commands().map(|(at, words)| (at, words.iter().map(|word| word.to_vec()).collect())),
            ),
            Next::End(ending) => return Ok((commands, ending)),
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut header = Header::default();
    header.add("repl-offset", 7);
    let mut base = Vec::new();
    let mut writer = BaseWriter::new(&mut base, &header);
    values::samples().iter().step_by(4).for_each(|entry| writer.entry(0, entry).unwrap());
    writer.finish().unwrap();

    let commands = encoded("SELECT 0\nMULTI\nSET a 1\nINCR b\nEXEC\nDEL a");
    let mut manifest = Manifest::default();
    manifest.history.push(manifest.next_base("old log", false));
    manifest.base = Some(manifest.next_base("log", true));
    (0..2).for_each(|_| manifest.increments.push(manifest.next_increment("log")));
    let files = [
        base,
        [b"#TS:1\r\n", &commands[..], closing::line(&header).as_bytes()].concat(),
        commands[..commands.len() / 2].to_vec(),
        manifest.to_string().into_bytes(),
    ];
    files.map(|file| [&[150, 100], &file[..]].concat()).into()
}
