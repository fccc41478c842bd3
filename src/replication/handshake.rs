//! A replica's opening of its link: what it says to its master, and what it makes of the answers.

use super::dialect::{RINGSHARD_CAPABILITY, VALKEY_RELEASE};
use super::history::{is_id, parse_offset};
use super::{Offset, Position};
use crate::client::Request;
use crate::request;

/// The length of the text that ends a snapshot of unannounced size.
pub const END_MARK_BYTES: usize = 40;

pub struct Introduction<'a> {
    pub user: Option<&'a [u8]>,
    pub password: Option<&'a [u8]>,
    pub port: u16,
    pub address: Option<&'a str>,
    /// What the replica has, if it could continue.
    pub position: Option<&'a Position>,
    /// This node is the master until the other accepts, which makes the other the master.
    pub hands_over: bool,
    /// Has no effect: every replica names a version of Valkey that takes `CLUSTER SETSLOT`.
    pub takes_setslot: bool,
}

/// How the master goes on.
#[derive(Debug, PartialEq, Eq)]
pub enum Resync {
    /// From the replica's position, under a new name if the master has one.
    Continue {
        id: Option<String>,
    },
    Full {
        id: String,
        offset: Offset,
    },
}

/// How a snapshot on the wire ends.
#[derive(Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    EndMark(Vec<u8>),
}

pub enum Step {
    Send(Request),
    Done(Resync),
}

/// Takes each line that the master sends and says what to do next.
pub struct Handshake {
    /// In reverse order.
    unsent: Vec<Request>,
    last_sent: Vec<u8>,
    can_continue: bool,
}

impl Handshake {
    /// With the first request.
    pub fn start(me: &Introduction) -> (Handshake, Request) {
        let mut requests = Vec::new();
        requests.extend(me.password.map(|password| request!["AUTH"].args(me.user).arg(password)));
        requests.push(request!["REPLCONF", "listening-port", me.port]);
        requests.extend(me.address.map(|address| request!["REPLCONF", "ip-address", address]));
        // Valkey sends `CLUSTER SETSLOT` only from version 8 on, and a snapshot with TTLs on hash fields from 9 on.
        // Redis refuses the version, but only after it has taken the options before it.
        requests.push(request![
            "REPLCONF",
            "capa",
            "eof",
            "capa",
            "psync2",
            "capa",
            RINGSHARD_CAPABILITY,
            "version",
            VALKEY_RELEASE
        ]);
        let psync = match me.position {
            // The protocol names the first byte wanted, counting from one.
            Some(position) => request!["PSYNC", position.id, position.offset + 1],
            None => request!["PSYNC", "?", -1],
        };
        requests.push(psync.args(me.hands_over.then_some("FAILOVER")));
        requests.reverse();
        let handshake =
            Handshake { unsent: requests, last_sent: b"PING".into(), can_continue: me.position.is_some() };
        (handshake, request!["PING"])
    }

    /// `line` is not empty and has no line end. An error is the reason to give this attempt up.
    pub fn answered(&mut self, line: &str) -> Result<Step, String> {
        let is_acceptable = match &self.last_sent[..] {
            // A master whose disk is failing needs a replica more than ever.
            b"PING" => ["+", "-NOAUTH", "-NOPERM", "-MISCONF"].iter().any(|start| line.starts_with(start)),
            b"AUTH" => line.starts_with('+'),
            b"PSYNC" => return self.resync(line).map(Step::Done).ok_or_else(|| self.refusal(line)),
            // A master may not know an option, and does without it.
            _ => true,
        };
        let next = self.unsent.pop().filter(|_| is_acceptable).ok_or_else(|| self.refusal(line))?;
        self.last_sent.clone_from(&next.0[0]);
        Ok(Step::Send(next))
    }

    fn resync(&self, line: &str) -> Option<Resync> {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if self.can_continue => Some(Resync::Continue { id: None }),
            ["+CONTINUE", id] if self.can_continue && is_id(id) => {
                Some(Resync::Continue { id: Some(id.into()) })
            }
            ["+FULLRESYNC", id, offset] if is_id(id) => {
                Some(Resync::Full { id: id.into(), offset: parse_offset(offset)? })
            }
            _ => None,
        }
    }

    fn refusal(&self, line: &str) -> String {
        // A master that does not know AUTH quotes the password back.
        let line = line.split_once(", with args beginning").map_or(line, |(start, _)| start);
        format!("the master answered {} with {line:?}", String::from_utf8_lossy(&self.last_sent))
    }
}

impl Framing {
    /// From the line before a snapshot.
    pub fn parse(line: &str) -> Result<Framing, String> {
        let framing = match line.strip_prefix("$EOF:") {
            Some(mark) => (mark.len() == END_MARK_BYTES).then(|| Framing::EndMark(mark.into())),
            None => line.strip_prefix('$').and_then(|len| len.parse().ok()).map(Framing::Length),
        };
        framing.ok_or_else(|| format!("the master sent {line:?} instead of a snapshot"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests that these answers lead to, and how it ends.
    fn talk(position: Option<&Position>, answers: &[&str]) -> (Vec<String>, Result<Resync, String>) {
        let me = Introduction {
            user: None,
            password: Some(b"pw"),
            port: 7,
            address: None,
            position,
            hands_over: false,
            takes_setslot: false,
        };
        let (mut handshake, first) = Handshake::start(&me);
        let mut sent = vec![first.to_string()];
        for answer in answers {
            match handshake.answered(answer) {
                Ok(Step::Send(request)) => sent.push(request.to_string()),
                Ok(Step::Done(resync)) => return (sent, Ok(resync)),
                Err(reason) => return (sent, Err(reason)),
            }
        }
        panic!("the handshake wants more than {answers:?}");
    }

    #[test]
    fn a_replica_with_a_position_asks_for_the_next_byte() {
        let position = Position { id: "a".repeat(40), offset: 99, db: 0 };
        let (sent, outcome) = talk(Some(&position), &["-NOAUTH no", "+OK", "-ERR what", "+OK", "+CONTINUE"]);
        assert_eq!((&sent[1][..], &sent[4]), ("AUTH pw", &format!("PSYNC {} 100", position.id)));
        assert_eq!(outcome, Ok(Resync::Continue { id: None }));
    }

    #[test]
    fn a_wrong_password_or_a_senseless_answer_ends_it() {
        assert!(talk(None, &["+PONG", "-WRONGPASS no"]).1.unwrap_err().contains("AUTH"));
        let echo = "-ERR unknown command 'AUTH', with args beginning with: 'pw' ";
        assert!(!talk(None, &["+PONG", echo]).1.unwrap_err().contains("pw"));
        for answer in ["+CONTINUE", "+FULLRESYNC short 1", "-NOMASTERLINK wait"] {
            assert!(talk(None, &["+PONG", "+OK", "+OK", "+OK", answer]).1.unwrap_err().contains(answer));
        }
    }
}
