//! The `metrics-port`: Prometheus metrics, and health and readiness checks, over HTTP on the control core.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{AsyncReadExt, AsyncWriteExt};

use super::health::{health_problem, readiness_problem};
use super::prometheus::{self, InfoSource};
use crate::drivers::accept;
use crate::engine::connection::listen;
use crate::engine::context::Node;
use crate::runtime::{self, Task, TcpStream, net};

/// A connection beyond this many closes the oldest, so that idle connections cannot keep a check out.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8 * 1024;
/// The time allowed for the whole of a request and its response.
const TIME_LIMIT: Duration = Duration::from_secs(10);

thread_local! {
    /// Each connection's task, oldest first, and a token that the task holds for as long as it runs.
    static CONNECTIONS: RefCell<VecDeque<(Task<()>, Rc<()>)>> = const { RefCell::new(VecDeque::new()) };
}

/// Opens the port, if there is one.
pub(crate) fn start(node: &'static Node, info: InfoSource) -> Result<(), String> {
    let config = node.config();
    if config.metrics_port == 0 {
        return Ok(());
    }
    let listeners = listen::listen(&config, config.metrics_port, "metrics-port")?;
    accept::accept_on_control(node, "accept-metrics", listeners, move |socket| {
        admit(node, info, net::adopt_stream(socket))
    })
}

fn admit(node: &'static Node, info: InfoSource, stream: TcpStream) {
    let token = Rc::new(());
    let held = token.clone();
    let task = runtime::spawn_task(async move {
        runtime::timeout(TIME_LIMIT, serve(node, info, stream)).await;
        drop(held);
    });
    CONNECTIONS.with_borrow_mut(|connections| {
        connections.retain(|(_, token)| Rc::strong_count(token) > 1);
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back((task, token));
    });
}

async fn serve(node: &Node, info: InfoSource, mut stream: TcpStream) -> io::Result<()> {
    let (mut request, mut len) = (vec![0; MAX_REQUEST_BYTES], 0);
    let is_whole =
        |head: &[u8]| head.windows(2).any(|it| it == b"\n\n") || head.windows(3).any(|it| it == b"\n\r\n");
    let response = loop {
        if is_whole(&request[..len]) {
            break respond(node, info, &request[..len]);
        } else if len == MAX_REQUEST_BYTES {
            break encode("431 Request Header Fields Too Large", "the request is too long\n", true);
        }
        match stream.read(&mut request[len..]).await? {
            0 => return Ok(()),
            read => len += read,
        }
    };
    stream.write_all(response.as_bytes()).await?;
    // Closing with input unread would reset the connection, and might lose the response.
    stream.shutdown(std::net::Shutdown::Write).await?;
    for _ in 0..MAX_CONNECTIONS {
        if stream.read(&mut request).await? == 0 {
            break;
        }
    }
    Ok(())
}

fn respond(node: &Node, info: InfoSource, request: &[u8]) -> String {
    let line = request.split(|&byte| byte == b'\n').next().unwrap_or_default().trim_ascii_end();
    let words: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = words[..] else {
        return encode("400 Bad Request", "this port speaks HTTP/1.1\n", true);
    };
    let verdict = |problem: Option<&str>| match problem {
        Some(problem) => ("503 Service Unavailable", format!("{problem}\n")),
        None => ("200 OK", "ok\n".into()),
    };
    let (status, body) = match (method, target.split(|&byte| byte == b'?').next().unwrap_or_default()) {
        (b"GET" | b"HEAD", b"/metrics") => ("200 OK", prometheus::render(node, info)),
        (b"GET" | b"HEAD", b"/health") => verdict(health_problem(node)),
        (b"GET" | b"HEAD", b"/ready") => verdict(readiness_problem(node)),
        (b"GET" | b"HEAD", _) => ("404 Not Found", "there are /metrics, /health and /ready\n".into()),
        _ => ("405 Method Not Allowed", "only GET and HEAD are served\n".into()),
    };
    encode(status, &body, method != b"HEAD")
}

fn encode(status: &str, body: &str, sends_body: bool) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if sends_body { body } else { "" }
    )
}
