//! Small tools for background work, shared by `auth`, `store` and `server`.

mod backoff;
mod flights;

pub use backoff::Backoff;
pub use flights::{Flights, Overloaded};

/// A task that ends when its handle is dropped.
pub struct Owned<T = ()>(pub tokio::task::JoinHandle<T>);

impl<T: Send + 'static> Owned<T> {
    pub fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
