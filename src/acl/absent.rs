//! The commands and categories that Redis, Valkey or their modules have and Ringshard lacks.
//!
//! Rules may name them, so that those servers' files load. Other unknown names stay mistakes: a misspelt `-flushal`
//! would leave the command allowed.

const COMMANDS: &str = "client|import-source cluster|migration sflush \
    hotkeys hotkeys|get hotkeys|help hotkeys|reset hotkeys|start hotkeys|stop \
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim";

const CATEGORIES: &str = "bloom cms cuckoo json search tdigest timeseries topk vectorset";

/// `name` is in lower case. The commands of modules have a dot in their names, as in `json.get`.
pub(crate) fn is_command_elsewhere(name: &[u8]) -> bool {
    let is_of_module = name.split(|&byte| byte == b'.').filter(|part| !part.is_empty()).count() > 1
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-|".contains(byte))
        && name.split(|&byte| byte == b'|').next().is_some_and(|command| command.contains(&b'.'));
    is_of_module || is_among(COMMANDS, name)
}

pub(super) fn is_category_elsewhere(name: &[u8]) -> bool {
    is_among(CATEGORIES, name)
}

fn is_among(names: &str, name: &[u8]) -> bool {
    names.split(' ').any(|known| known.as_bytes() == name)
}
