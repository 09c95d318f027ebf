//! A TCP proxy in front of a server, which lets through only as many of the server's bytes as a test allows.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};

use crate::harness::{Served, eventually};

pub struct MeteredLink {
    pub url: String,
    shared: Arc<(Mutex<Meter>, Condvar)>,
}

#[derive(Default)]
struct Meter {
    server: String,
    allowed: usize,
    passed: usize,
    sockets: Vec<TcpStream>,
    cuts: u32,
}

impl MeteredLink {
    /// The link stalls once `allowed` bytes have passed.
    pub fn new(server: &Served, allowed: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let meter = Meter { server: server.address().to_owned(), allowed, ..Meter::default() };
        let shared = Arc::new((Mutex::new(meter), Condvar::new()));
        let own = shared.clone();
        thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(connect(client, &own))));
        Self { url, shared }
    }

    pub fn passed(&self) -> usize {
        self.shared.0.lock().passed
    }

    pub async fn stalled(&self) {
        let has_stalled = |meter: &Meter| meter.passed >= meter.allowed;
        eventually("the link stalls", async || has_stalled(&self.shared.0.lock())).await;
    }

    /// Breaks the open connections. New ones go to `server`, and may carry `more` bytes.
    pub fn cut(&self, server: &Served, more: usize) {
        let mut meter = self.shared.0.lock();
        meter.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        meter.cuts += 1;
        meter.server = server.address().to_owned();
        meter.allowed = meter.passed.saturating_add(more);
        self.shared.1.notify_all();
    }
}

fn connect(mut client: TcpStream, shared: &Arc<(Mutex<Meter>, Condvar)>) -> io::Result<()> {
    let mut meter = shared.0.lock();
    let mut server = TcpStream::connect(&meter.server)?;
    meter.sockets.extend([client.try_clone()?, server.try_clone()?]);
    let cuts = meter.cuts;
    let mut from_client = client.try_clone()?;
    let mut to_server = server.try_clone()?;
    thread::spawn(move || io::copy(&mut from_client, &mut to_server));
    let shared = shared.clone();
    thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(len @ 1..) = server.read(&mut buffer) {
            let mut meter = shared.0.lock();
            shared.1.wait_while(&mut meter, |meter| meter.cuts == cuts && meter.passed >= meter.allowed);
            if meter.cuts != cuts {
                return;
            }
            meter.passed += len;
            drop(meter);
            if client.write_all(&buffer[..len]).is_err() {
                return;
            }
        }
    });
    Ok(())
}
