//! How many admin calls of each kind one listener runs at once.
//!
//! They run on after their client has left, so connections alone do not bound them. A turn is taken
//! only once the caller is known to be an admin, so that no stranger holds one.

use tokio::sync::{Semaphore, SemaphorePermit};

use super::action::Action;

const ON_ONE_USER: u32 = 256;
const BATCHES: u32 = 4;
const LISTS: usize = 4;
/// Checks of callers who have left before they were known.
const ABANDONED_CHECKS: usize = 256;

pub(super) struct Quotas {
    one_user: Semaphore,
    batches: Semaphore,
    lists: Semaphore,
    pub abandoned_checks: Semaphore,
}

impl Quotas {
    pub fn new() -> Self {
        Self {
            one_user: Semaphore::new(ON_ONE_USER as usize),
            batches: Semaphore::new(BATCHES as usize),
            lists: Semaphore::new(LISTS),
            abandoned_checks: Semaphore::new(ABANDONED_CHECKS),
        }
    }

    pub async fn turn(&self, action: Action) -> Option<SemaphorePermit<'_>> {
        let quota = match action {
            Action::Read | Action::Write | Action::Patch | Action::Delete => &self.one_user,
            Action::Batch => &self.batches,
            Action::List => &self.lists,
        };
        quota.acquire().await.ok()
    }

    /// A shutdown waits for this, so a write must not take its turn with the lists.
    pub async fn until_no_write_runs(&self) {
        let _singles = self.one_user.acquire_many(ON_ONE_USER).await;
        let _batches = self.batches.acquire_many(BATCHES).await;
    }
}
