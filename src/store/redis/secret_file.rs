//! Reads a secret from its files at each connect, without blocking the thread that serves requests.
//!
//! A read can hang for ever, on a pipe or on a network volume, and cannot be cancelled. So callers
//! share the read that is in progress, and another starts only when the file has been replaced.

use std::{os::unix::fs::MetadataExt, path::PathBuf, sync::Arc, time::Duration};

use crate::{task::SingleFlight, timeouts};

/// Each stuck read holds one of the runtime's blocking threads, which DNS lookups need too.
const MAX_READS: usize = 3;

/// The device and inode of each file, or `None` for one that is missing.
type FileIds = Vec<Option<(u64, u64)>>;

pub(super) struct SecretFile<T> {
    /// This is what errors call it. They omit the path, in case the secret was given in its place.
    name: &'static str,
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T, String> + Send + Sync>,
    lookups: SingleFlight<(), Option<FileIds>>,
    reads: SingleFlight<FileIds, Option<Result<T, String>>>,
}

impl<T: Clone + Send + Sync + 'static> SecretFile<T> {
    /// `load` reads the files at `paths`, and may block.
    pub fn new(
        name: &'static str,
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            name,
            paths,
            load: Box::new(load),
            lookups: SingleFlight::new(Duration::MAX, 1),
            reads: SingleFlight::new(Duration::MAX, MAX_READS),
        })
    }

    /// `timeout` is `SIDECAR_TIMEOUT`.
    pub async fn read(self: &Arc<Self>, timeout: Duration) -> Result<T, String> {
        let read = async {
            let lookup = self.clone().on_blocking_thread(Self::file_ids);
            let ids = self.lookups.share(&(), lookup, |_, _| ()).await.ok()??;
            let load = self.clone().on_blocking_thread(|file| (file.load)());
            self.reads.share(&ids, load, |_, _| ()).await.ok()?
        };
        let result = tokio::time::timeout(timeouts::file_read(timeout), read).await;
        result.ok().flatten().unwrap_or_else(|| {
            Err(format!(
                "cannot read {}: the read hangs, as on a pipe or a stuck volume",
                self.name
            ))
        })
    }

    fn file_ids(&self) -> FileIds {
        let id = |path: &PathBuf| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        self.paths.iter().map(id).collect()
    }

    async fn on_blocking_thread<R: Send + 'static>(
        self: Arc<Self>,
        work: fn(&Self) -> R,
    ) -> Option<R> {
        tokio::task::spawn_blocking(move || work(&self)).await.ok()
    }
}
