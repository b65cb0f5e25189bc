//! What each command needs of its process: standard output, standard error and a runtime.

use std::{
    fmt::Display,
    io::{self, Write},
};

use crate::{ops::stderr, task::new_runtime};

/// Unlike `print!`, does not panic when the reader has gone, as after `| head`.
pub(super) fn print(text: impl AsRef<[u8]>) -> io::Result<()> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// As [`print`], in place of `eprintln!`.
pub(super) fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Does not wait for a name lookup that is stuck, as dropping the runtime would.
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
