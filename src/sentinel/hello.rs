//! The hello message, by which a sentinel announces itself and its view of one master.

use std::fmt;

use super::address::Address;
use super::ids::{self, Epoch, RunId};

/// The channel on which sentinels publish hellos, through servers and to each other.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Hello {
    pub sender: Address,
    pub id: RunId,
    pub current_epoch: Epoch,
    pub master_name: String,
    pub master: Address,
    pub config_epoch: Epoch,
}

impl Hello {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = text.splitn(9, |&byte| byte == b',').collect();
        let [host, port, id, current_epoch, name, master_host, master_port, config_epoch] = fields[..] else {
            return None;
        };
        Some(Self {
            sender: Address::parse(host, port)?,
            id: RunId::parse(id)?,
            current_epoch: Epoch::parse(current_epoch)?,
            master_name: ids::parse_master_name(name)?.to_owned(),
            master: Address::parse(master_host, master_port)?,
            config_epoch: Epoch::parse(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, id, current_epoch, master_name, master, config_epoch } = self;
        write!(f, "{},{},{id},{current_epoch},", sender.host, sender.port)?;
        write!(f, "{master_name},{},{},{config_epoch}", master.host, master.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELLO: &str = "::1,26379,e89abb663697eeaccebf8b98bbdae25850b439e4,7,m,db.example,6379,5";

    #[test]
    fn survives_a_round_trip() {
        assert_eq!(Hello::parse(HELLO.as_bytes()).unwrap().to_string(), HELLO);
    }

    #[test]
    fn refuses_damaged_fields() {
        for (good, bad) in
            [(",5", ""), (",5", ",5,6"), ("26379", "65536"), (",7,", ",-1,"), ("e89a", "\r\n+x")]
        {
            assert_eq!(Hello::parse(HELLO.replace(good, bad).as_bytes()), None, "{bad:?}");
        }
    }
}
