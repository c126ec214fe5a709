//! The `select!` macro, and what its expansion calls. Only the macro is promised to users.
//!
//! The expansion has no `unsafe`, and runs an arm's body only after the select has ended.

use std::cell::Cell;
use std::time::Duration;

use fescue_runtime::internal::{StepKind, cancel_reason, step};
use fescue_runtime::thread::CancelError;

use crate::raw::deadline::Deadline;
pub use crate::raw::select::{AnyCase, Case};

/// Where a `send` arm keeps its message.
#[diagnostic::on_unimplemented(
    message = "a `send` arm takes a slot that holds its message, not `{Self}`",
    note = "write `&mut slot`, where `slot` is an `Option` that keeps the message if another arm \
            is chosen, or `&mut Some(message)` to drop it then"
)]
pub trait Outbox<'a, T> {
    fn into_cell(self) -> &'a Cell<Option<T>>;
}

impl<'a, T> Outbox<'a, T> for &'a mut Option<T> {
    fn into_cell(self) -> &'a Cell<Option<T>> {
        Cell::from_mut(self)
    }
}

impl<'a, T> Outbox<'a, T> for &'a Cell<Option<T>> {
    fn into_cell(self) -> &'a Cell<Option<T>> {
        self
    }
}

/// If no case is chosen, the result says whether that is because the thread is cancelled.
#[track_caller]
pub fn run(
    cases: &mut [AnyCase<'_>],
    timeout: Option<Duration>,
    is_cancellable: bool,
) -> Option<CancelError> {
    static SELECT: StepKind = StepKind::new("selects", "").or("waits to select");
    step(&SELECT, std::ptr::null::<()>());
    let deadline = timeout.map_or(Deadline::Never, Deadline::after);
    crate::raw::select::select(
        cases,
        &mut if is_cancellable { deadline.or_cancel() } else { deadline },
    );
    is_cancellable.then(cancel_reason).flatten()
}

/// Waits until one of several channel operations can be done, does that one alone, and runs its
/// arm.
///
/// | Arm | Chosen when | `result` |
/// |---|---|---|
/// | `recv(receiver) -> result => body` | there is a message, or no sender | as from `recv` |
/// | `send(sender, &mut slot) -> result => body` | there is room, or no receiver | as from `send` |
/// | `timeout(duration) => body` | nothing else is ready in that time | |
/// | `cancelled -> reason => body` | nothing else is ready, and the thread is cancelled or its deadline has passed | a `CancelError` |
/// | `default => body` | nothing else is ready now | |
///
/// If several operations are ready, each is equally likely. There may be one `timeout` or one
/// `default`, and one `cancelled`, which goes before those. The ends may come from [`channel`](crate::channel) or [`mpsc`](crate::mpsc).
///
/// A `send` arm takes its message from an `Option`, and only if it is chosen, so no message is lost
/// to another arm. To offer one message to several channels, give each arm the same
/// `&Cell<Option<T>>`.
///
/// An arm is disabled if its slot is empty, or if it has `if condition` before its `=>` and that is
/// false. Disable the arm of a disconnected channel, which is always ready.
///
/// ```
/// use std::time::Duration;
/// use fescue::sync::{channel, select};
///
/// let (requests, inbox) = channel::unbounded::<u32>();
/// let (outbox, replies) = channel::bounded::<String>(1);
/// requests.send(7).unwrap();
///
/// let mut reply: Option<String> = None;
/// loop {
///     select! {
///         recv(inbox) -> request if reply.is_none() => reply = Some(request.unwrap().to_string()),
///         send(outbox, &mut reply) -> sent => sent.unwrap(),
///         timeout(Duration::from_millis(1)) => break,
///     }
/// }
/// assert_eq!(replies.recv().unwrap(), "7");
/// ```
///
/// # Panics
///
/// If every arm is disabled and there is no `timeout`, `default` or `cancelled`.
#[macro_export]
macro_rules! select {
    ($($arms:tt)+) => {
        $crate::__select!(@parse [] [[] []] $($arms)+)
    };
}

/// Takes one arm at a time. The first list holds the channel arms, each with its variable, and the
/// second the arms for a timeout and for a cancel.
#[doc(hidden)]
#[macro_export]
macro_rules! __select {
    (@parse $cases:tt $fallback:tt
        recv($receiver:expr $(,)?) -> $result:pat $(if $condition:expr)? => $($rest:tt)+
    ) => {
        $crate::__select!(@body $cases $fallback
            (case received $result, {
                let receiver = &$receiver;
                let mut case = receiver.__recv_case(true $(&& $condition)?);
            })
            $($rest)+)
    };
    (@parse $cases:tt $fallback:tt
        send($sender:expr, $slot:expr $(,)?) -> $result:pat $(if $condition:expr)? => $($rest:tt)+
    ) => {
        $crate::__select!(@body $cases $fallback
            (case sent $result, {
                let enabled = true $(&& $condition)?;
                let sender = &$sender;
                let slot = $slot;
                let mut case = sender.__send_case(slot, enabled);
            })
            $($rest)+)
    };
    (@parse $cases:tt [[] $cancel:tt] timeout($duration:expr $(,)?) => $($rest:tt)+) => {
        $crate::__select!(@body $cases [[] $cancel] [::core::option::Option::Some($duration)] $($rest)+)
    };
    (@parse $cases:tt [[] $cancel:tt] default => $($rest:tt)+) => {
        $crate::__select!(@parse $cases [[] $cancel] timeout(::core::time::Duration::ZERO) => $($rest)+)
    };
    (@parse $cases:tt [$timeout:tt []] cancelled -> $reason:pat => $($rest:tt)+) => {
        $crate::__select!(@body $cases [$timeout []] {$reason} $($rest)+)
    };
    (@parse $cases:tt [[] $cancel:tt]) => {
        $crate::__select!(@parse $cases [[::core::option::Option::None, ::core::unreachable!()] $cancel])
    };
    (@parse
        [$((($case:ident $outcome:ident $result:pat, { $($setup:tt)* }) $body:expr))*]
        [[$timeout:expr, $otherwise:expr] [$($is_cancellable:literal, $reason:pat, $on_cancel:expr)?]]
    ) => {{
        let timeout = $timeout;
        $($($setup)*)*
        let _cancelled = $crate::channel::selection::run(&mut [$($case.erased()),*], timeout, false $(|| $is_cancellable)?);
        $(if let ::core::option::Option::Some(outcome) = $case.$outcome() {
            let $result = outcome;
            $body
        } else)* $(if let ::core::option::Option::Some(reason) = _cancelled {
            let $reason = reason;
            $on_cancel
        } else)? {
            $otherwise
        }
    }};
    (@parse $($rest:tt)*) => {
        ::core::compile_error!(
            "select! takes `recv(receiver) -> result => body` and \
             `send(sender, &mut slot) -> result => body`, \
             and at most one `timeout(duration) => body` or `default => body`, \
             and at most one `cancelled -> reason => body`"
        )
    };

    // As in a `match`, a body that is a block needs no comma.
    (@body $cases:tt $fallback:tt $head:tt $body:block, $($rest:tt)*) => {
        $crate::__select!(@push $cases $fallback $head ($body) $($rest)*)
    };
    (@body $cases:tt $fallback:tt $head:tt $body:block $($rest:tt)*) => {
        $crate::__select!(@push $cases $fallback $head ($body) $($rest)*)
    };
    (@body $cases:tt $fallback:tt $head:tt $body:expr $(, $($rest:tt)*)?) => {
        $crate::__select!(@push $cases $fallback $head ($body) $($($rest)*)?)
    };

    (@push $cases:tt [[] $cancel:tt] [$timeout:expr] ($body:expr) $($rest:tt)*) => {
        $crate::__select!(@parse $cases [[$timeout, $body] $cancel] $($rest)*)
    };
    (@push $cases:tt [$timeout:tt []] {$reason:pat} ($body:expr) $($rest:tt)*) => {
        $crate::__select!(@parse $cases [$timeout [true, $reason, $body]] $($rest)*)
    };
    (@push [$($cases:tt)*] $fallback:tt $head:tt ($body:expr) $($rest:tt)*) => {
        $crate::__select!(@parse [$($cases)* ($head $body)] $fallback $($rest)*)
    };
}
