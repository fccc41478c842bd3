//! A connection whose every failure fails the test, and which takes commands as lines of text.

use std::time::Duration;

use ringshard::client::{Client, Error, Options};
use ringshard::words;

use super::{Request, Value, WAIT_TIMEOUT, wait_until};

/// A [`Request`], or a line to split into one as `redis-cli` does.
pub trait ToRequest {
    fn to_request(&self) -> Request;
}

impl ToRequest for Request {
    fn to_request(&self) -> Request {
        self.clone()
    }
}

impl<T: ToRequest + ?Sized> ToRequest for &T {
    fn to_request(&self) -> Request {
        T::to_request(self)
    }
}

impl ToRequest for String {
    fn to_request(&self) -> Request {
        self.as_str().to_request()
    }
}

impl ToRequest for str {
    fn to_request(&self) -> Request {
        Request(words::split(self.as_bytes()).unwrap_or_else(|error| panic!("{error} in {self}")))
    }
}

pub struct Connection {
    /// For raw bytes, and for failures that the test expects.
    pub client: Client,
}

impl Connection {
    #[track_caller]
    pub fn open(address: &str) -> Self {
        match Client::connect(address, &Options { timeout: WAIT_TIMEOUT, ..Options::default() }) {
            Ok(client) => Self { client },
            Err(error) => panic!("{address}: {error}"),
        }
    }

    /// The reply, which may be an error.
    #[track_caller]
    pub fn call(&mut self, request: impl ToRequest) -> Value {
        let request = request.to_request();
        match self.client.call(&request) {
            Ok(reply) => reply,
            Err(error) => panic!("{request:.300}: {error}"),
        }
    }

    /// The reply, which must not be an error.
    #[track_caller]
    pub fn run(&mut self, request: impl ToRequest) -> Value {
        let reply = self.call(&request);
        assert!(reply.as_error().is_none(), "{:.300}: {reply}", request.to_request());
        reply
    }

    /// Requires the reply to display as `expected`: `OK`, `-ERR why`, `7`, `'text'`, `nil`, `['a', 1]`, `{'a': 1}`.
    #[track_caller]
    pub fn check(&mut self, request: impl ToRequest, expected: &str) {
        let reply = self.call(&request).to_string();
        assert!(reply == expected, "{:.300}\n     got: {reply}\nexpected: {expected}", request.to_request());
    }

    /// Requires an error that contains `text`.
    #[track_caller]
    pub fn fails(&mut self, request: impl ToRequest, text: &str) {
        let reply = self.call(&request);
        let found = reply.as_error().is_some_and(|message| message.contains(text));
        assert!(found, "{:.300}: expected an error with {text:?}, got {reply}", request.to_request());
    }

    /// Repeats the request until its reply displays as `expected`.
    #[track_caller]
    pub fn eventually(&mut self, request: impl ToRequest, expected: &str) {
        let what = format!("{} gives {expected}", request.to_request());
        wait_until(&what, || self.call(&request).to_string() == expected);
    }

    #[track_caller]
    pub fn integer(&mut self, request: impl ToRequest) -> i64 {
        let reply = self.run(request);
        let Some(integer) = reply.as_integer() else { panic!("expected an integer, got {reply}") };
        integer
    }

    #[track_caller]
    pub fn text(&mut self, request: impl ToRequest) -> String {
        let reply = self.run(request);
        let Some(text) = reply.as_str() else { panic!("expected text, got {reply}") };
        text.to_owned()
    }

    /// A field of `INFO everything`, or an empty string if there is none.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        self.run("INFO everything").info_field(field).unwrap_or_default().to_owned()
    }

    /// Waits until this master counts the replica on `port`, whose link is up already, as online.
    ///
    /// Redis and Valkey do that only once their timer has found the snapshot's child gone. Until then they refuse to
    /// hand over to the replica, and Valkey does not tell it of `CLUSTER SETSLOT`.
    #[track_caller]
    pub fn wait_until_online(&mut self, port: u16) {
        let is_syncing =
            |line: &str| line.contains(&format!(",port={port},")) && !line.contains(",state=online,");
        wait_until("the master counts the replica as online", || {
            !self.text("INFO replication").lines().any(is_syncing)
        });
    }

    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item: ToRequest>) -> Vec<Value> {
        let requests: Vec<_> = requests.into_iter().map(|request| request.to_request()).collect();
        self.client.pipeline(&requests).expect("the pipeline failed")
    }

    /// Sends without waiting for the reply.
    #[track_caller]
    pub fn send(&mut self, request: impl ToRequest) {
        self.client.send(&request.to_request()).expect("cannot send");
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        self.client.send_bytes(bytes.as_ref()).expect("cannot send");
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.client.receive().expect("no reply")
    }

    /// Requires the next reply or push to display as `expected`.
    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        assert_eq!(self.receive().to_string(), expected);
    }

    /// Requires that nothing arrives for a moment.
    #[track_caller]
    pub fn expect_silence(&mut self) {
        self.client.set_timeout(Duration::from_millis(100)).unwrap();
        let result = self.client.receive();
        assert!(matches!(result, Err(Error::Timeout)), "expected silence, got {result:?}");
        self.client.set_timeout(WAIT_TIMEOUT).unwrap();
    }

    /// Requires that the server closes the connection without another reply.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        let result = self.client.receive();
        assert!(matches!(result, Err(Error::Closed)), "expected the connection to close, got {result:?}");
    }
}
