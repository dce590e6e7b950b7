//! What long operations tell their caller while they run. The library itself never prints.

use std::fmt;
use std::sync::Arc;

use crate::entry::Name;
use crate::error::Error;

/// Something that happened during an operation.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Work has advanced.
    #[non_exhaustive]
    Progress {
        /// A word for the present step, such as "scanning".
        stage: &'static str,
        /// Bytes handled in this step so far.
        done: u64,
        /// Bytes that the step will handle, where that is known.
        total: Option<u64>,
    },
    /// An entry was left out; the operation goes on.
    Skipped(&'a Error),
    /// Damage was found; the operation goes on with what is whole.
    Damaged(&'a Error),
    /// Two inputs hold different things under this name, and the later one was taken.
    Replaced(&'a Name),
    /// Something that the user should know and that loses nothing.
    Warning(&'a str),
}

type Callback = dyn Fn(Event<'_>) + Send + Sync;

/// Receives [`Event`]s, from any thread. The default one drops them.
#[derive(Clone, Default)]
pub struct Observer(Option<Arc<Callback>>);

impl Observer {
    /// Sends every event to `callback`.
    pub fn new(callback: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    pub(crate) fn tell(&self, event: Event<'_>) {
        if let Some(callback) = &self.0 {
            callback(event);
        }
    }

    pub(crate) fn progress(&self, stage: &'static str, done: u64, total: Option<u64>) {
        self.tell(Event::Progress { stage, done, total });
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Observer").finish_non_exhaustive()
    }
}
