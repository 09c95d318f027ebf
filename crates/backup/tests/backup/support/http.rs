//! A small HTTP server on loopback that answers as a test tells it: from files, from another server, or wrongly.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

pub struct Request {
    pub method: String,
    pub path: String,
    /// All lines of the head but the first.
    pub headers: String,
    pub body: Vec<u8>,
}

impl Request {
    pub fn new(method: &str, path: &str, body: &[u8]) -> Self {
        let headers = format!("host: 127.0.0.1\r\ncontent-length: {}\r\n", body.len());
        Self { method: method.to_owned(), path: path.to_owned(), headers, body: body.to_vec() }
    }

    fn read(stream: &TcpStream) -> io::Result<Self> {
        let mut reader = BufReader::new(stream);
        let mut lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next().unwrap_or_default();
        let [method, path, _] = first.split(' ').collect::<Vec<_>>()[..] else { return Err(io::Error::other(first)) };
        let headers: String = lines.map(|line| line + "\r\n").collect();
        let mut body = vec![0; content_length(&headers)];
        reader.read_exact(&mut body)?;
        Ok(Self { method: method.to_owned(), path: path.to_owned(), headers, body })
    }

    pub fn is(&self, method: &str, part_of_path: &str) -> bool {
        self.method == method && self.path.contains(part_of_path)
    }

    /// The whole reply of the server at this port, which is empty if there is none.
    pub fn send_to(&self, port: u16) -> Vec<u8> {
        let Self { method, path, headers, body } = self;
        let head = format!("{method} {path} HTTP/1.1\r\n{headers}connection: close\r\n\r\n");
        let mut reply = Vec::new();
        if let Ok(mut stream) = TcpStream::connect(("127.0.0.1", port))
            && stream.write_all(&[head.as_bytes(), body].concat()).is_ok()
        {
            let mut buffer = [0; 16 << 10];
            // SeaweedFS does not always hang up when it is asked to.
            while !is_whole(&reply)
                && let Ok(len @ 1..) = stream.read(&mut buffer)
            {
                reply.extend_from_slice(&buffer[..len]);
            }
        }
        reply
    }
}

fn is_whole(reply: &[u8]) -> bool {
    let Some(head_len) = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n") else { return false };
    let head = String::from_utf8_lossy(&reply[..head_len]).to_lowercase();
    match content_length(&head) {
        _ if head.contains("transfer-encoding: chunked") => reply.ends_with(b"\r\n0\r\n\r\n"),
        len => reply.len() >= head_len + 4 + len,
    }
}

fn content_length(headers: &str) -> usize {
    headers.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap_or(0)
}

/// A whole reply. `status` may end with more headers.
pub fn reply(status: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// Starts a server that lives as long as the process, and returns its port. It sends what `answer` returns, and hangs up.
pub fn serve(answer: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let answer = Arc::new(answer);
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || Request::read(&stream).and_then(|request| stream.write_all(&answer(&request))));
        }
    });
    port
}
