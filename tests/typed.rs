//! The typed view, the async loader, and the calls that change a value in one step.

mod common;

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use common::process::spawn;
use common::{Scratch, refusal, volatile};
use ringcache::{Cache, Error, ErrorKind, Flight, Value};
use serde::{Deserialize, Serialize};
use tokio::task::{JoinSet, yield_now};

const HOUR: Duration = Duration::from_secs(3600);

fn small() -> Cache {
    volatile(Cache::options().capacity(1 << 20))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Point,
    Circle { radius: f64 },
    Tagged(BTreeMap<u128, Option<String>>),
}

fn is_wrong_type(kind: &ErrorKind) -> bool {
    matches!(kind, ErrorKind::WrongType { .. })
}

#[test]
fn keys_and_values_come_back_as_they_went_in() {
    let tagged = Shape::Tagged([(u128::MAX, None), (1, Some("é".into()))].into());
    let shapes = [Shape::Point, Shape::Circle { radius: 0.1 + 0.2 }, tagged];
    let keys = [(0, String::new(), vec![]), (-1, "a".into(), vec![1]), (-1, "a".into(), vec![])];
    let view = small().typed::<(i64, String, Vec<u8>), Shape>();
    for view in [view.json(), view] {
        keys.iter().zip(&shapes).for_each(|(key, shape)| view.put(key, shape).unwrap());
        assert!(!view.put_if_absent(&keys[1], &Shape::Point).unwrap());
        assert_eq!(view.get(&keys[1]).unwrap().as_ref(), Some(&shapes[1]));
        let pairs = Vec::from_iter(view.iter().unwrap().map(Result::unwrap));
        assert_eq!(pairs, Vec::from_iter(keys.clone().into_iter().zip(shapes.clone())));
    }
}

#[test]
fn a_value_of_another_type_is_an_error_and_stays() {
    let cache = small();
    cache.typed::<String, u64>().put("large", &300).unwrap();
    cache.typed::<String, Shape>().json().put("shape", &Shape::Point).unwrap();
    cache.put("bytes", [0xff, 0x9f]).unwrap();
    cache.put("stamped", Value::new("1").stamp(7)).unwrap();
    let view = cache.typed::<String, u8>();
    for key in ["large", "shape", "bytes", "stamped"] {
        assert!(refusal(view.get(key), is_wrong_type).contains("is not a `u8`"));
        refusal(view.take(key), is_wrong_type);
        refusal(view.update(key, |_| None), is_wrong_type);
        refusal(view.get_or_insert_with(key, || 0), is_wrong_type);
        assert!(view.contains(key).unwrap());
    }
    refusal(cache.typed::<u8, u64>().iter().unwrap().next().unwrap(), is_wrong_type);
}

#[test]
fn json_is_stored_as_python_stores_it() {
    let cache = small();
    cache.typed::<(u8, String), Vec<u8>>().json().put(&(1, "a".into()), &vec![2]).unwrap();
    let entry = cache.get_entry(b"\xffpy:key:\xd8\x1b\x83\x65tuple\x01\x61a").unwrap().unwrap();
    assert_eq!(
        (entry.value(), &entry.metadata().stamp().to_be_bytes()),
        (&b"[2]"[..], b"\xffpy:json")
    );
    cache.put("name", Value::new("Ada").stamp(u64::from_be_bytes(*b"\xffpy:text"))).unwrap();
    assert_eq!(cache.typed::<String, String>().get("name").unwrap().unwrap(), "Ada");
}

#[test]
fn an_update_keeps_a_counter_a_counter_and_cbor_never_passes_for_one() {
    let cache = small();
    let view = cache.typed::<String, i64>();
    cache.increment("n", 5).unwrap();
    view.update("n", |n| n.map(|n| n + 1)).unwrap();
    assert_eq!(cache.increment("n", 1).unwrap(), 7);
    assert_eq!(cache.metadata("n").unwrap().unwrap().stamp(), 0);
    view.put("n", &-20).unwrap();
    refusal(cache.increment("n", 1), |kind| matches!(kind, ErrorKind::NotANumber));
}

#[test]
fn a_number_that_json_lacks_is_refused_and_cbor_keeps_it() {
    let view = small().typed::<u8, Vec<Option<f64>>>();
    let stored = view.json().put(&1, &vec![Some(f64::INFINITY)]);
    assert!(refusal(stored, |kind| matches!(kind, ErrorKind::InvalidInput(_))).contains("NaN"));
    view.json().put(&1, &vec![None]).unwrap();
    view.put(&1, &vec![Some(f64::INFINITY)]).unwrap();
    assert_eq!(view.get(&1).unwrap().unwrap(), [Some(f64::INFINITY)]);
}

#[test]
fn racing_updates_lose_nothing_and_each_value_is_taken_once() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().max_capacity(1 << 30));
    (0..300_u32).for_each(|n| cache.put(n.to_le_bytes(), n.to_string()).unwrap());
    let taken = cache.typed::<String, Vec<String>>();
    let work = || {
        for value in (0..300_u32).filter_map(|n| cache.take(n.to_le_bytes()).unwrap()) {
            let value = String::from_utf8(value).unwrap();
            taken
                .update("taken", |all| Some([all.unwrap_or_default(), vec![value]].concat()))
                .unwrap();
        }
    };
    [(); 4].map(|()| spawn(work)).into_iter().for_each(|it| it.join());
    let mut numbers = Vec::from_iter(
        taken.take("taken").unwrap().unwrap().iter().map(|it| it.parse::<u32>().unwrap()),
    );
    numbers.sort_unstable();
    assert_eq!((numbers, cache.len().unwrap()), (Vec::from_iter(0..300), 0));
}

#[test]
fn only_a_new_counter_gets_the_expiry_and_an_update_keeps_it() {
    let cache = small();
    let metadata = || cache.metadata("n").unwrap().map(|it| (it.expiry(), it.stamp()));
    assert_eq!(cache.increment_with_expiry("n", 2, HOUR).unwrap(), 2);
    let expiry = metadata().unwrap().0;
    assert_eq!(cache.increment_with_expiry("n", 3, 2 * HOUR).unwrap(), 5);
    cache.update("n", |old| old.map(|old| Value::new(old.repeat(2)).stamp(9))).unwrap();
    assert_eq!(cache.update("n", |old| old.map(<[u8]>::to_vec)).unwrap().unwrap(), b"55");
    assert!(expiry.is_some() && metadata() == Some((expiry, 9)));
    assert_eq!((cache.update("n", |_| None::<&str>).unwrap(), metadata()), (None, None));
}

#[tokio::test]
async fn tasks_on_one_thread_share_a_run_that_needs_that_thread() {
    let (cache, mut tasks) = (small(), JoinSet::new());
    for cache in std::iter::repeat_n(cache.clone(), 50) {
        tasks.spawn(async move {
            let loader = async {
                tokio::time::sleep(Duration::from_millis(20)).await;
                cache.increment("runs", 1)
            };
            cache.typed::<String, i64>().try_get_or_insert_async("key", loader).await
        });
    }
    assert!(tasks.join_all().await.into_iter().all(|runs| runs.unwrap() == 1));
    assert_eq!(cache.stats().unwrap().gets(), 50);
}

#[tokio::test]
async fn a_waiter_takes_over_from_a_loader_that_is_cancelled_or_fails() {
    let cache = small();
    let loading = cache.clone();
    let first =
        tokio::spawn(async move { loading.get_or_insert_async("key", pending::<&str>()).await });
    yield_now().await;
    assert!(matches!(cache.get_or_claim("key").unwrap(), Flight::Loading));
    let hasty = cache.with_lock_timeout(Duration::from_millis(10));
    let own = async { Err::<&str, Error>(ErrorKind::Overflow.into()) };
    refusal(hasty.try_get_or_insert_async("key", own).await, |it| {
        matches!(it, ErrorKind::Overflow)
    });

    let failing = async { Err::<&str, Error>(ErrorKind::Gone.into()) };
    let (failed, ()) =
        tokio::join!(cache.try_get_or_insert_async("key", failing), async { first.abort() });
    refusal(failed, |kind| matches!(kind, ErrorKind::Gone));
    assert_eq!(cache.get_or_insert_async("key", async { "last" }).await.unwrap(), b"last");
}

#[tokio::test]
async fn it_yields_while_another_holds_the_writer_lock() {
    let cache = small();
    let ((held, is_held), (release, released)) =
        (std::sync::mpsc::channel(), std::sync::mpsc::channel());
    let holder = cache.clone();
    std::thread::spawn(move || drop((holder.lock().unwrap(), held.send(()), released.recv())));
    is_held.recv().unwrap();
    let (value, _) = tokio::join!(biased; cache.get_or_insert_async("key", async { "value" }), async { release.send(()) });
    assert_eq!((value.unwrap(), cache.len().unwrap()), (b"value".into(), 1));
}

#[tokio::test]
async fn a_loader_that_needs_its_own_key_is_told_so() {
    let cache = small();
    let outer =
        cache.try_get_or_insert_async("key", cache.get_or_insert_async("key", async { "" }));
    refusal(outer.await, |kind| matches!(kind, ErrorKind::Deadlock));
}

#[tokio::test]
async fn it_waits_as_a_writer_so_that_shared_guards_cannot_starve_it() {
    let cache = small();
    let ((held, is_held), holder) = (std::sync::mpsc::channel(), cache.clone());
    // It lets go only once a writer is waiting, which then keeps a new guard out.
    std::thread::spawn(move || {
        let _guard = (holder.lock_shared().unwrap(), held.send(()));
        let is_kept_out = || {
            std::thread::scope(|scope| {
                scope.spawn(|| holder.try_lock_shared().unwrap().is_none()).join().unwrap()
            })
        };
        common::eventually(|| (0..100).all(|_| is_kept_out()));
    });
    is_held.recv().unwrap();
    assert_eq!(cache.get_or_insert_async("key", async { "value" }).await.unwrap(), b"value");
    assert!(cache.contains("key").unwrap());
}

#[test]
fn it_needs_no_runtime_and_works_in_a_forked_child() {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let cache = small();
    let wait_once = |key: &str| {
        let Flight::Claimed(mut claim) = cache.get_or_claim(key).unwrap() else { panic!() };
        let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
        let mut future = std::pin::pin!(cache.get_or_insert_async(key, async { "unused" }));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(value) => return assert_eq!(value.unwrap(), b"theirs"),
                Poll::Pending => _ = claim.complete("theirs").unwrap(),
            }
            std::thread::park();
        }
    };
    wait_once("parent");
    spawn(|| wait_once("child")).join();
}
