//! The network between a follower and its leader: a relay on loopback that a test can cut, redirect or make lie.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::harness::Served;

/// A value that the relay counts when the leader sends it.
pub const MARKER: &[u8] = b"the relay counts this";

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    rules: Mutex<Rules>,
    changed: Condvar,
}

#[derive(Default)]
pub struct Rules {
    /// The leader's address.
    upstream: String,
    /// Nothing passes, and nobody is told so.
    pub cut: bool,
    /// A connection stalls once it has carried this many bytes from the leader.
    pub stall_after: Option<usize>,
    /// How many connections are stalled now.
    pub stalled: usize,
    /// How many reads from the leader have had [`MARKER`] in them.
    pub seen_markers: usize,
    /// These bytes from the leader are replaced by those, which are as many.
    pub replace: Option<(&'static [u8], &'static [u8])>,
    /// The same for bytes from the follower.
    pub replace_in_requests: Option<(&'static [u8], &'static [u8])>,
    /// The followers' sockets.
    connections: Vec<TcpStream>,
}

impl Relay {
    pub fn to(leader: &Served) -> Self {
        let relay = Self::closed();
        relay.redirect(leader);
        relay
    }

    /// A relay that leads nowhere yet.
    pub fn closed() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { url: format!("http://{}", listener.local_addr().unwrap()), shared: Arc::default() };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for follower in listener.incoming().flatten() {
                let upstream = shared.rules.lock().unwrap().upstream.clone();
                let Ok(leader) = TcpStream::connect(upstream) else { continue };
                shared.rules.lock().unwrap().connections.push(follower.try_clone().unwrap());
                for (from, to, is_reply) in [(&follower, &leader, false), (&leader, &follower, true)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let shared = shared.clone();
                    thread::spawn(move || shared.copy(from, to, is_reply));
                }
            }
        });
        relay
    }

    /// New connections go to this server.
    pub fn redirect(&self, leader: &Served) {
        self.with(|rules| rules.upstream = leader.address().to_owned());
    }

    /// Refuses new connections. Call it before the leader stops, since another test's server may get its port.
    pub fn close(&self) {
        self.with(|rules| rules.upstream.clear());
    }

    /// Ends the connections that are open.
    pub fn hang_up(&self) {
        self.with(|rules| rules.connections.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both))));
    }

    pub fn with<T>(&self, change: impl FnOnce(&mut Rules) -> T) -> T {
        let result = change(&mut self.shared.rules.lock().unwrap());
        self.shared.changed.notify_all();
        result
    }
}

impl Shared {
    fn copy(&self, mut from: TcpStream, mut to: TcpStream, is_reply: bool) {
        let _ = to.set_nodelay(true);
        let mut buffer = vec![0; 64 << 10];
        let mut carried = 0;
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let data = &mut buffer[..len];
            carried += if is_reply { len } else { 0 };
            let mut rules = self.rules.lock().unwrap();
            rules.stalled += 1;
            let is_stalled = |rules: &mut Rules| rules.cut || rules.stall_after.is_some_and(|limit| carried > limit);
            rules = self.changed.wait_while(rules, is_stalled).unwrap();
            rules.stalled -= 1;
            if let Some((old, new)) = if is_reply { rules.replace } else { rules.replace_in_requests }
                && let Some(at) = data.windows(old.len()).position(|window| window == old)
            {
                data[at..at + old.len()].copy_from_slice(new);
            }
            rules.seen_markers += usize::from(is_reply && data.windows(MARKER.len()).any(|window| window == MARKER));
            drop(rules);
            if to.write_all(data).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
