//! Finds threads that wait for each other in a cycle.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use crate::inspect::snapshots::is_stuck;
use crate::task::Snapshot;
use crate::task::wait_reason::{WaitClass, WaitSnapshot};

/// Whether the thread waits for particular other threads.
pub(super) fn is_candidate(snapshot: &Snapshot) -> bool {
    let names_others = |wait: WaitSnapshot| {
        wait.holder.is_some() || matches!(wait.class, WaitClass::Join | WaitClass::Scope)
    };
    is_stuck(snapshot) && snapshot.wait.is_some_and(names_others)
}

/// The addresses by which a wait reason can name the thread: its `Local`, its task, and its scope.
fn addresses(snapshot: &Snapshot) -> [usize; 3] {
    match &snapshot.task {
        Some(task) => {
            [snapshot.address, task.as_ptr().addr().get(), task.scope.load(Ordering::Relaxed)]
        }
        None => [snapshot.address, 0, 0],
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    NotYet,
    OnPath(usize),
    Done,
}

/// Cycles among `candidates` that share no thread, as indices. Each thread waits for the next.
pub(super) fn find(candidates: &[Snapshot]) -> Vec<Vec<usize>> {
    let mut named_by: HashMap<usize, Vec<usize>> = HashMap::new();
    for (index, snapshot) in candidates.iter().enumerate() {
        addresses(snapshot).into_iter().for_each(|at| named_by.entry(at).or_default().push(index));
    }
    let awaited_by = |index: usize| {
        let address = candidates[index].wait.map(|wait| wait.holder.unwrap_or(wait.object));
        address.and_then(|at| named_by.get(&at)).map_or(&[][..], Vec::as_slice).iter()
    };
    let mut visits = vec![Visit::NotYet; candidates.len()];
    let mut cycles = Vec::new();
    // Depth first, without recursion: a chain of joins may be a million long.
    let mut path: Vec<(usize, std::slice::Iter<'_, usize>)> = Vec::new();
    for start in 0..candidates.len() {
        let mut next = Some(start);
        loop {
            match next.map(|index| (index, visits[index])) {
                Some((index, Visit::NotYet)) => {
                    visits[index] = Visit::OnPath(path.len());
                    path.push((index, awaited_by(index)));
                }
                Some((_, Visit::OnPath(depth))) => {
                    let cycle: Vec<usize> = path.drain(depth..).map(|(index, _)| index).collect();
                    cycle.iter().for_each(|&index| visits[index] = Visit::Done);
                    cycles.push(cycle);
                }
                Some((_, Visit::Done)) => {}
                None => path.pop().into_iter().for_each(|(index, _)| visits[index] = Visit::Done),
            }
            let Some((_, others)) = path.last_mut() else { break };
            next = others.next().copied();
        }
    }
    cycles
}
