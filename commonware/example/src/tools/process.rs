//! A validator as a process of its own, and the lines that it prints.

use std::fmt;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::meter::{Step, StoreTime};

/// A validator that prints nothing for this long has stalled.
const PATIENCE: Duration = Duration::from_secs(120);

/// What a validator prints for a final block.
#[derive(Clone, Debug)]
pub struct Line {
    pub height: u64,
    pub root: String,
    pub transfers: usize,
    pub time: StoreTime,
}

/// A running validator. Dropping it kills the process.
pub struct Process {
    child: Child,
    lines: mpsc::Receiver<(Line, Instant)>,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "height={} root={} transfers={}", self.height, self.root, self.transfers)?;
        Step::NAMES.iter().zip(self.time).try_for_each(|(step, time)| write!(f, " {step}_us={}", time.as_micros()))
    }
}

impl Line {
    fn parse(line: &str) -> Option<Self> {
        let mut values = line.split(' ').filter_map(|field| Some(field.split_once('=')?.1));
        let height = values.next()?.parse().ok()?;
        let root = values.next()?.to_owned();
        let transfers = values.next()?.parse().ok()?;
        let time: Option<Vec<_>> = values.map(|micros| micros.parse().ok().map(Duration::from_micros)).collect();
        Some(Self { height, root, transfers, time: time?.try_into().ok()? })
    }
}

impl Process {
    /// Starts `program run` for one of the validators that listen on `ports`, with further `flags`.
    pub fn start(program: &Path, dir: &Path, ports: &[u16], index: usize, flags: &[String]) -> Result<Self> {
        let ports: Vec<_> = ports.iter().map(u16::to_string).collect();
        let mut command = Command::new(program);
        command.arg("run").arg(dir).args(["--ports", &ports.join(","), "--index", &index.to_string()]).args(flags);
        let mut child = command.stdout(Stdio::piped()).spawn().context("cannot start a validator")?;
        let output = BufReader::new(child.stdout.take().context("a validator has no output")?);
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            let mut lines = output.lines().map_while(|line| Line::parse(&line.ok()?));
            lines.try_for_each(|line| sender.send((line, Instant::now())).ok())
        });
        Ok(Self { child, lines })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for its next final block, and also gives the time at which that was printed.
    pub fn next_block(&self) -> Result<(Line, Instant)> {
        self.lines.recv_timeout(PATIENCE).context("a validator has ended or stalled")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Ports on loopback that are free now.
pub fn free_ports(count: usize) -> Result<Vec<u16>> {
    let listeners: Vec<_> =
        (0..count).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).collect::<Result<_, _>>()?;
    listeners.iter().map(|listener| Ok(listener.local_addr()?.port())).collect()
}
