//! Standard error, written without blocking, so that a stalled log reader holds up no decision.

use std::{
    collections::VecDeque,
    io::{self, Write},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// A pipe that is ready takes this much at once.
const PIPE_BUF: usize = 4096;
const RETRY_AFTER: Duration = Duration::from_millis(5);
const WAIT_AT_EXIT: Duration = Duration::from_secs(1);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog {
    bytes: VecDeque::new(),
    dropped_lines: 0,
    is_watched: false,
});

struct Backlog {
    bytes: VecDeque<u8>,
    dropped_lines: u64,
    is_watched: bool,
}

impl Backlog {
    fn write_what_fits(&mut self) {
        while !self.bytes.is_empty() && is_ready() {
            let front = self.bytes.as_slices().0;
            let length = front.len().min(PIPE_BUF);
            // With standard error gone, there is nowhere left to complain.
            let written = io::stderr().write(&front[..length]).unwrap_or(length);
            self.bytes.drain(..written);
        }
    }
}

fn is_ready() -> bool {
    let stderr = io::stderr();
    let at_once = Timespec::default();
    poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], Some(&at_once)).is_ok_and(|ready| ready > 0)
}

pub fn is_full() -> bool {
    BACKLOG.lock().bytes.len() >= MAX_BACKLOG_BYTES
}

/// Drops the line if the backlog is full.
pub(super) fn offer(line: &[u8]) {
    match is_full() {
        true => BACKLOG.lock().dropped_lines += 1,
        false => keep(line),
    }
}

/// Never drops the line, so the caller must have checked [`is_full`] before it began its work.
pub(super) fn keep(line: &[u8]) {
    let mut backlog = BACKLOG.lock();
    backlog.bytes.extend(line);
    backlog.write_what_fits();
    if !backlog.bytes.is_empty() && !backlog.is_watched {
        backlog.is_watched = std::thread::Builder::new().spawn(catch_up).is_ok();
    }
}

fn catch_up() {
    let dropped_lines = loop {
        std::thread::sleep(RETRY_AFTER);
        let mut backlog = BACKLOG.lock();
        backlog.write_what_fits();
        if backlog.bytes.is_empty() {
            backlog.is_watched = false;
            break std::mem::take(&mut backlog.dropped_lines);
        }
    };
    if dropped_lines > 0 {
        tracing::warn!(dropped_lines, "the log was not being read");
    }
}

/// Gives a slow reader a last chance.
pub fn flush() {
    let began = Instant::now();
    while !BACKLOG.lock().bytes.is_empty() && began.elapsed() < WAIT_AT_EXIT {
        std::thread::sleep(RETRY_AFTER);
    }
}

/// For `tracing`, which writes each line in one call.
pub(super) struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        offer(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
