//! A TCP proxy on loopback whose link can be cut or stalled.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

use super::Ports;

pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
    _reservation: Ports,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    mode: Mode,
    sockets: Vec<Arc<TcpStream>>,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Mode {
    #[default]
    Open,
    Stalled,
    Cut,
    Dropped,
}

impl Proxy {
    /// Forwards connections to a loopback port.
    pub fn to(target: u16) -> Self {
        let ports = Ports::reserve(1);
        let listener = TcpListener::bind(("127.0.0.1", ports.first())).unwrap();
        let shared = Arc::<Shared>::default();
        let for_thread = shared.clone();
        thread::spawn(move || accept(&listener, target, &for_thread));
        Self { port: ports.first(), shared, _reservation: ports }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Closes every connection, and each new one, until [`Self::heal`].
    pub fn cut(&self) {
        self.set(Mode::Cut);
    }

    /// Keeps connections open but holds their bytes back until [`Self::heal`], as a silent partition does.
    pub fn stall(&self) {
        self.set(Mode::Stalled);
    }

    pub fn heal(&self) {
        self.set(Mode::Open);
    }

    fn set(&self, mode: Mode) {
        let mut state = self.shared.state.lock();
        state.mode = mode;
        if matches!(mode, Mode::Cut | Mode::Dropped) {
            state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
        self.shared.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Mode::Dropped);
        // Wakes the accepting thread, which then ends.
        drop(TcpStream::connect(self.address()));
    }
}

fn accept(listener: &TcpListener, target: u16, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock();
        match state.mode {
            Mode::Dropped => return,
            Mode::Cut => continue,
            Mode::Open | Mode::Stalled => {}
        }
        let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
        let (near, far) = (Arc::new(near), Arc::new(far));
        state.sockets.retain(|socket| Arc::strong_count(socket) > 1);
        state.sockets.extend([near.clone(), far.clone()]);
        for (from, to) in [(near.clone(), far.clone()), (far, near)] {
            let shared = shared.clone();
            thread::spawn(move || forward(&from, &to, &shared));
        }
    }
}

fn forward(mut from: &TcpStream, mut to: &TcpStream, shared: &Shared) {
    drop(to.set_nodelay(true));
    let mut bytes = [0; 16 << 10];
    loop {
        let length = from.read(&mut bytes).unwrap_or(0);
        shared.changed.wait_while(&mut shared.state.lock(), |state| state.mode == Mode::Stalled);
        if length == 0 || to.write_all(&bytes[..length]).is_err() {
            drop(to.shutdown(Shutdown::Both));
            return;
        }
    }
}
