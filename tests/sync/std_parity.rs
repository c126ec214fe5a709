//! One program, compiled against `std::sync` and against `fescue::sync`, must see the same things.

use std::marker::PhantomData;

/// Which auto traits a type has, found by whether an inherent constant shadows a trait's.
macro_rules! auto_traits {
    ($($type:ty),* $(,)?) => {
        vec![$((
            stringify!($type),
            [
                Probe::<$type>::SEND,
                Probe::<$type>::SYNC,
                Probe::<$type>::UNPIN,
                Probe::<$type>::UNWIND_SAFE,
                Probe::<$type>::REF_UNWIND_SAFE,
            ]
        )),*]
    };
}

struct Probe<T: ?Sized>(PhantomData<T>);

macro_rules! probes {
    ($($name:ident: $bound:path),*) => {
        trait Lacks {
            $(const $name: bool = false;)*
        }
        impl<T: ?Sized> Lacks for Probe<T> {}
        $(impl<T: ?Sized + $bound> Probe<T> {
            const $name: bool = true;
        })*
    };
}

probes!(
    SEND: Send,
    SYNC: Sync,
    UNPIN: Unpin,
    UNWIND_SAFE: std::panic::UnwindSafe,
    REF_UNWIND_SAFE: std::panic::RefUnwindSafe
);

macro_rules! program {
    ($name:ident, $krate:ident) => {
        mod $name {
            use std::cell::Cell;
            use std::fmt::Debug;
            use std::rc::Rc;

            #[allow(unused_imports)]
            use $krate::sync::{
                Arc, Barrier, BarrierWaitResult, Condvar, LazyLock, LockResult, Mutex, MutexGuard,
                Once, OnceLock, OnceState, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
                TryLockError, TryLockResult, WaitTimeoutResult, Weak, atomic, mpsc,
            };

            use super::{Lacks, Probe};

            type OnlySync = std::sync::MutexGuard<'static, u8>;

            pub fn auto_traits() -> Vec<(&'static str, [bool; 5])> {
                macro_rules! holding {
                    ($value:ty) => {
                        auto_traits![
                            Mutex<$value>,
                            MutexGuard<$value>,
                            RwLock<$value>,
                            RwLockReadGuard<$value>,
                            RwLockWriteGuard<$value>,
                            mpsc::Sender<$value>,
                            mpsc::SyncSender<$value>,
                            mpsc::Receiver<$value>,
                            mpsc::IntoIter<$value>,
                            mpsc::Iter<$value>,
                            mpsc::TryIter<$value>,
                        ]
                    };
                }
                [
                    auto_traits![Condvar, Barrier, BarrierWaitResult, WaitTimeoutResult],
                    auto_traits![Mutex<[u8]>, RwLock<dyn Debug>],
                    holding!(u8),
                    holding!(Cell<u8>),
                    holding!(Rc<u8>),
                    holding!(OnlySync),
                    holding!(std::marker::PhantomPinned),
                ]
                .concat()
            }

            fn shorten<'a>(g: RwLockReadGuard<'a, &'static str>) -> RwLockReadGuard<'a, &'a str> {
                g
            }

            pub fn output() -> Vec<String> {
                static STATICS: (Mutex<u8>, RwLock<&str>, Condvar, Barrier) =
                    (Mutex::new(1), RwLock::new("a"), Condvar::new(), Barrier::new(1));
                let slice: Arc<Mutex<[u8]>> = Arc::new(Mutex::from([1, 2]));
                let object: &RwLock<dyn Debug> = &RwLock::from(Rc::new(3));
                let defaults: (Mutex<u8>, RwLock<u8>, Condvar) = Default::default();
                let (sender, receiver) = mpsc::channel::<u8>();
                vec![
                    format!("{STATICS:?} {slice:?} {object:?} {defaults:?}"),
                    format!("{:?} {0:>3} {:?}", STATICS.0.lock().unwrap(), STATICS.3.wait()),
                    format!("{:?} {object:?}", object.write().unwrap()),
                    format!("{}", shorten(STATICS.1.read().unwrap())),
                    format!("{sender:?} {receiver:?} {:?}", mpsc::sync_channel::<u8>(0)),
                ]
            }
        }
    };
}

program!(on_std, std);
program!(on_fescue, fescue);

#[test]
fn every_type_has_the_auto_traits_of_its_namesake() {
    testkit::watchdog(|| {
        let pairs = on_fescue::auto_traits().into_iter().zip(on_std::auto_traits());
        for ((name, ours), (_, mut expected)) in pairs {
            // The one liberty: a receiver of messages that can be sent may also be shared.
            let receives = name.contains("Receiver") || name.contains("Iter");
            if receives && !name.contains("Rc") && !name.contains("OnlySync") {
                expected[..2].fill(true);
            }
            assert_eq!(ours, expected, "{name}");
        }
    });
}

#[test]
fn statics_unsized_values_and_formatting_behave_as_in_std() {
    testkit::watchdog(|| assert_eq!(on_fescue::output(), on_std::output()));
}
