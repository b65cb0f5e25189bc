//! Writes lines to standard error without blocking, so that a stalled log reader delays no request.
//!
//! What the reader has not taken yet waits in a bounded backlog.

use std::{
    borrow::Cow,
    collections::VecDeque,
    io::{self, Write as _},
    sync::LazyLock,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{record::is_invisible, text::escape_unicode};

const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// A writable pipe accepts this many bytes without blocking.
const PIPE_BUF: usize = 4096;
const RETRY_INTERVAL: Duration = Duration::from_millis(5);
const WAIT_AT_EXIT: Duration = Duration::from_secs(1);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog {
    bytes: VecDeque::new(),
    dropped_lines: 0,
    has_audit_lines: false,
    last_write_failed: false,
    has_writer_thread: false,
});

pub(super) static DROPPED_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);

/// As the backlog grows, lines of lower priority are dropped first.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Priority {
    /// Debug lines, and lines that any unauthenticated caller can cause.
    Low,
    Normal,
    /// To keep the backlog bounded, check [`is_stalled`] before starting work that writes such a line.
    NeverDropped,
}

impl Priority {
    fn max_backlog(self) -> usize {
        match self {
            Self::Low => MAX_BACKLOG_BYTES / 16,
            Self::Normal => MAX_BACKLOG_BYTES / 2,
            Self::NeverDropped => usize::MAX,
        }
    }
}

struct Backlog {
    bytes: VecDeque<u8>,
    dropped_lines: u64,
    /// Whether a line that is never dropped was added since the backlog was last empty.
    has_audit_lines: bool,
    /// The bytes of a failed write are kept and tried again, because a full disk may get room.
    last_write_failed: bool,
    has_writer_thread: bool,
}

impl Backlog {
    fn write_what_fits(&mut self) {
        while !self.bytes.is_empty() && !poll_stderr().is_empty() {
            let front = self.bytes.as_slices().0;
            let length = front.len().min(PIPE_BUF);
            let written = io::stderr().write(&front[..length]);
            self.last_write_failed = written.is_err();
            let Ok(written @ 1..) = written else { break };
            self.bytes.drain(..written);
        }
        self.has_audit_lines &= !self.bytes.is_empty();
    }

    /// Whether the log's reader has exited, or its disk is full.
    fn is_broken(&self) -> bool {
        self.last_write_failed || poll_stderr().intersects(PollFlags::ERR | PollFlags::HUP)
    }
}

/// The result is empty if a write would block.
fn poll_stderr() -> PollFlags {
    let stderr = io::stderr();
    let mut polled = [PollFd::new(&stderr, PollFlags::OUT)];
    let _ = poll(&mut polled, Some(&Timespec::default()));
    polled[0].revents()
}

/// Whether new audit lines would be lost or would overfill the backlog.
pub fn is_stalled() -> bool {
    let backlog = BACKLOG.lock();
    backlog.bytes.len() >= MAX_BACKLOG_BYTES || backlog.is_broken()
}

/// Waits until the backlog is small again, or until `deadline`. It always yields to other tasks.
pub(super) async fn wait_for_reader(deadline: Instant) {
    let has_caught_up = || {
        let mut backlog = BACKLOG.lock();
        backlog.write_what_fits();
        backlog.bytes.len() < Priority::Low.max_backlog() / 4
    };
    tokio::task::yield_now().await;
    while !has_caught_up() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// Escapes each line and adds a line break to it.
pub(super) fn write_lines<'a>(lines: impl IntoIterator<Item = &'a str>, priority: Priority) {
    let lines: Vec<_> = lines.into_iter().map(escaped).collect();
    let mut backlog = BACKLOG.lock();
    let is_audit = priority == Priority::NeverDropped;
    if backlog.bytes.len() >= priority.max_backlog() || (!is_audit && backlog.is_broken()) {
        backlog.dropped_lines += lines.len() as u64;
        DROPPED_LINES.inc_by(lines.len() as u64);
        return;
    }
    backlog.has_audit_lines |= is_audit;
    for line in lines {
        backlog.bytes.extend(line.as_bytes());
        backlog.bytes.push_back(b'\n');
    }
    backlog.write_what_fits();
    if !backlog.bytes.is_empty() && !backlog.has_writer_thread {
        backlog.has_writer_thread = std::thread::Builder::new().spawn(drain_backlog).is_ok();
    }
}

/// Runs on a thread of its own for as long as there is a backlog.
fn drain_backlog() {
    let dropped_lines = loop {
        std::thread::sleep(RETRY_INTERVAL);
        let mut backlog = BACKLOG.lock();
        backlog.write_what_fits();
        if backlog.bytes.is_empty() {
            backlog.has_writer_thread = false;
            break std::mem::take(&mut backlog.dropped_lines);
        }
    };
    if dropped_lines > 0 {
        tracing::warn!(dropped_lines, "the log was not being read");
    }
}

/// Waits until `deadline` for the reader to take the audit lines, and returns whether it has.
pub async fn wait_for_audit_lines(deadline: Instant) -> bool {
    let deadline = deadline.max(Instant::now() + WAIT_AT_EXIT);
    while BACKLOG.lock().has_audit_lines && Instant::now() < deadline {
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
    !BACKLOG.lock().has_audit_lines
}

/// Waits briefly for the backlog to be read before the process exits.
pub fn flush() {
    let started = Instant::now();
    while !BACKLOG.lock().bytes.is_empty() && started.elapsed() < WAIT_AT_EXIT {
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// Writes line separators and invisible characters as `\uXXXX`, so that users' text cannot split a
/// log line or hide part of it. In JSON these occur only in strings, where the escape means the same.
pub fn escaped(text: &str) -> Cow<'_, str> {
    let needs_escape = |c: char| !matches!(c, ' '..='~') && is_invisible(c);
    // A fold has no early exit, which lets the compiler check many bytes at a time.
    let is_printable_ascii = text
        .bytes()
        .fold(true, |all, byte| all & matches!(byte, b' '..=b'~'));
    if is_printable_ascii || !text.contains(needs_escape) {
        return text.into();
    }
    escape_unicode(text, needs_escape).into()
}
