//! Helpers that the commands share for printing and for running async code.

use std::{
    fmt::Display,
    io::{self, Write},
};

use crate::{ops::stderr, task::new_runtime};

/// Writes to standard output. Unlike `print!`, it does not panic on a closed pipe.
pub(super) fn print(text: impl AsRef<[u8]>) -> io::Result<()> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic on a closed pipe.
pub(super) fn print_error(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Runs `work` on a new runtime, and then flushes the log. The runtime is shut down in the
/// background, because dropping it would wait for any DNS lookup that is stuck.
pub(super) fn block_on(
    threads: usize,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let runtime = new_runtime(threads)?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    stderr::flush();
    result
}
