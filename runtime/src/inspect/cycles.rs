//! Finds threads that wait for each other in a ring.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use super::census::is_stuck;
use crate::task::Snapshot;
use crate::task::wait_reason::{WaitClass, WaitSnapshot};

/// Whether the thread waits for particular other threads.
pub(super) fn is_suspect(one: &Snapshot) -> bool {
    let names_others = |wait: WaitSnapshot| {
        wait.holder.is_some() || matches!(wait.class, WaitClass::Join | WaitClass::Scope)
    };
    is_stuck(one) && one.wait.is_some_and(names_others)
}

/// The addresses by which a label can name the thread: its mark, its task, and its scope.
fn addresses(one: &Snapshot) -> [usize; 3] {
    match &one.task {
        Some(task) => [one.address, task.as_ptr().addr().get(), task.scope.load(Ordering::Relaxed)],
        None => [one.address, 0, 0],
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    NotYet,
    OnPath(usize),
    Done,
}

/// Rings among `suspects` that share no thread, as indices. Each thread waits for the next.
pub(super) fn find(suspects: &[Snapshot]) -> Vec<Vec<usize>> {
    let mut named_by: HashMap<usize, Vec<usize>> = HashMap::new();
    for (index, one) in suspects.iter().enumerate() {
        addresses(one).into_iter().for_each(|at| named_by.entry(at).or_default().push(index));
    }
    let awaited_by = |index: usize| -> std::slice::Iter<'_, usize> {
        let address = suspects[index].wait.map(|wait| wait.holder.unwrap_or(wait.object));
        address.and_then(|at| named_by.get(&at)).map_or(&[][..], Vec::as_slice).iter()
    };
    let mut visits = vec![Visit::NotYet; suspects.len()];
    let mut rings: Vec<Vec<usize>> = Vec::new();
    // Depth first, without recursion: a chain of joins may be a million long.
    let mut path: Vec<(usize, std::slice::Iter<'_, usize>)> = Vec::new();
    for start in 0..suspects.len() {
        let mut next = Some(start);
        loop {
            match next.map(|index| (index, visits[index])) {
                Some((index, Visit::NotYet)) => {
                    visits[index] = Visit::OnPath(path.len());
                    path.push((index, awaited_by(index)));
                }
                Some((_, Visit::OnPath(depth))) => {
                    let ring: Vec<usize> = path.drain(depth..).map(|(index, _)| index).collect();
                    ring.iter().for_each(|&index| visits[index] = Visit::Done);
                    rings.push(ring);
                }
                Some((_, Visit::Done)) => {}
                None => path.pop().into_iter().for_each(|(index, _)| visits[index] = Visit::Done),
            }
            let Some((_, others)) = path.last_mut() else { break };
            next = others.next().copied();
        }
    }
    rings
}
