//! Lays walks over one another, the last on top.

use super::Walk;
use crate::entry::{Kind, Name};
use crate::error::Result;
use crate::read::Found;

struct Layer<'a> {
    walk: std::iter::Fuse<Walk<'a>>,
    head: Option<Found>,
    /// A higher layer has something other than a directory here, which hides all below it.
    hidden: Option<Name>,
}

/// What shows under one name.
pub(crate) struct Top {
    /// The index of its layer.
    pub(crate) layer: usize,
    pub(crate) found: Found,
    /// What lower layers have under that name, with their indexes.
    pub(crate) covered: Vec<(usize, Found)>,
}

/// Directories merge; anything else covers what lower layers have at and below its name.
pub(crate) struct Overlay<'a>(Vec<Layer<'a>>);

impl<'a> Overlay<'a> {
    pub(crate) fn new(walks: impl IntoIterator<Item = Walk<'a>>) -> Self {
        Self(walks.into_iter().map(|walk| Layer { walk: walk.fuse(), head: None, hidden: None }).collect())
    }

    fn advance(&mut self) -> Result<Option<Top>> {
        for layer in &mut self.0 {
            while layer.head.is_none()
                && let Some(found) = layer.walk.next()
            {
                let is_hidden =
                    |found: &Found| layer.hidden.as_ref().is_some_and(|hidden| found.entry.name.starts_with(hidden));
                layer.head = Some(found?).filter(|found| !is_hidden(found));
            }
        }
        let heads = self
            .0
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(index, layer)| Some((index, &layer.head.as_ref()?.entry.name)));
        let Some((layer, _)) = heads.min_by_key(|&(_, name)| name) else { return Ok(None) };
        let Some(found) = self.0[layer].head.take() else { return Ok(None) };
        let (mut covered, mut hides) = (Vec::new(), found.entry.kind != Kind::Directory);
        for (index, lower) in self.0[..layer].iter_mut().enumerate().rev() {
            if let Some(other) = lower.head.take_if(|other| other.entry.name == found.entry.name) {
                if hides {
                    lower.hidden = Some(found.entry.name.clone());
                }
                hides |= other.entry.kind != Kind::Directory;
                covered.push((index, other));
            }
        }
        Ok(Some(Top { layer, found, covered }))
    }
}

impl Iterator for Overlay<'_> {
    type Item = Result<Top>;

    fn next(&mut self) -> Option<Result<Top>> {
        self.advance().transpose()
    }
}
