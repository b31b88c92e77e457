//! The protocol on an in-memory network with virtual time, whose connections are slow, break and fall silent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fdadmm::block::{Dense, Matrix};
use fdadmm::error::Result;
use fdadmm::graph::{Graph, named_edges};
use fdadmm::interrupt::Interrupt;
use fdadmm::loss::Response;
use fdadmm::loss::{self, Loss};
use fdadmm::net::wire::{Body, CHUNK, Chunk, Frame, Topic, VERSION, pack, pack_vectors};
use fdadmm::net::{Door, Journal, Offer, Pipe, Post, Roll, first_to_answer};
use fdadmm::network::Settings;
use fdadmm::penalty::Penalty;
use fdadmm::runtime::{Coding, Fit, Matching, Origin, Problem, Remote, Share, align, masked_sum};
use prost::Message;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::task::{JoinSet, LocalSet, spawn_local};
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;

const TIMEOUT: Duration = Duration::from_secs(60);
const ROWS: usize = 30;

/// One direction of a connection, which after a random number of frames breaks or, if it `may_hang`, falls silent.
fn wire(seed: u64, may_hang: bool) -> Pipe {
    let ((outgoing, mut frames), (arrivals, incoming)) = (mpsc::channel::<Frame>(4), mpsc::unbounded_channel());
    tokio::spawn(async move {
        let mut rng = Rng::seed_from_u64(seed);
        for _ in 0..rng.random_range(0..40) {
            let Some(frame) = frames.recv().await else { return };
            sleep(Duration::from_millis(rng.random_range(0..80))).await;
            arrivals.send(Ok(frame.encode_to_vec().into())).ok();
        }
        if may_hang && rng.random_range(0..20) == 0 {
            while frames.recv().await.is_some() {}
        }
    });
    Pipe { outgoing, incoming: Box::pin(UnboundedReceiverStream::new(incoming)) }
}

async fn dial(near: Door, far: Door, mut rng: Rng, may_hang: bool) {
    loop {
        near.standing.subscribe().wait_for(|standing| !standing.connected).await.ok();
        let (there, back) = (wire(rng.random(), may_hang), wire(rng.random(), may_hang));
        near.offers.send(Offer::Pipe(Pipe { outgoing: there.outgoing, incoming: back.incoming })).await.ok();
        far.offers.send(Offer::Pipe(Pipe { outgoing: back.outgoing, incoming: there.incoming })).await.ok();
        sleep(Duration::from_millis(rng.random_range(100..500))).await;
    }
}

fn roll(index: usize, graph: &Graph) -> Roll {
    let names = (0..graph.size()).map(|k| format!("p{k}")).collect();
    Roll {
        index,
        names,
        graph: graph.clone(),
        terms: BTreeMap::new(),
        timeout: TIMEOUT,
        start_timeout: TIMEOUT,
        journal: Journal::default(),
    }
}

fn random_graph(rng: &mut Rng) -> Graph {
    let (size, name) = (rng.random_range(2..7), ["ring", "line", "star", "complete", "random"][rng.random_range(0..5)]);
    Graph::new(size, &named_edges(name, size, rng.random()).unwrap()).unwrap()
}

/// Runs `work` at each party, and returns what each made of it.
async fn run<T: 'static>(graph: &Graph, seed: u64, may_hang: bool, work: impl AsyncFn(Post) -> T + 'static) -> Vec<T> {
    let (posts, doors): (Vec<_>, Vec<_>) = (0..graph.size()).map(|k| Post::open(roll(k, graph)).unwrap()).unzip();
    let (mut rng, mut dialers, work) = (Rng::seed_from_u64(seed), JoinSet::new(), Arc::new(work));
    for (near, own) in doors.iter().enumerate() {
        for (&far, door) in own {
            dialers.spawn(dial(door.clone(), doors[far][&near].clone(), Rng::seed_from_u64(rng.random()), may_hang));
        }
    }
    let start = |post| {
        let work = work.clone();
        spawn_local(async move { work(post).await })
    };
    let all = async {
        let mut results = Vec::new();
        for party in posts.into_iter().map(start).collect::<Vec<_>>() {
            results.push(party.await.unwrap());
        }
        results
    };
    tokio::time::timeout(1000 * TIMEOUT, LocalSet::new().run_until(all)).await.expect("the parties hang")
}

fn numbers(seed: u64, count: usize) -> Vec<f64> {
    let mut rng = Rng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// A small problem, all of which follows from a seed.
#[derive(Clone, Copy)]
struct Case(u64);

impl Case {
    fn matrix(self, agent: usize) -> Matrix<'static> {
        Matrix::Dense(Dense::from_columns(ROWS, numbers(100 * self.0 + agent as u64 + 1, 2 * ROWS)))
    }

    fn penalty(self) -> Penalty {
        let mut penalty = Penalty::none(2);
        penalty.add_l1(&[0.01; 2]).unwrap();
        penalty
    }

    fn loss(self) -> Arc<dyn Loss> {
        loss::named(["squared_error", "huber", "absolute_error"][self.0 as usize % 3], |_| Ok(0.3)).unwrap()
    }

    fn settings(self) -> Settings {
        Settings { newton: self.0 % 2 == 1, max_rounds: 60, ..Settings::default() }
    }

    fn in_one_process(self, graph: &Graph) -> Vec<Vec<f64>> {
        let targets = numbers(self.0, ROWS);
        let problem = Problem {
            matrices: (0..graph.size()).map(|agent| self.matrix(agent)).collect(),
            response: targets[..].into(),
            weights: None,
            loss: self.loss(),
            average: true,
            intercept: true,
            graph: graph.clone(),
            label_holder: Some(1),
            settings: self.settings(),
            precompute: Some(false),
        };
        let penalties = (0..graph.size()).map(|_| self.penalty()).collect();
        let mut fit = Fit::new(problem, penalties, None, 1, Interrupt::default()).unwrap();
        while fit.round().unwrap().is_none() {}
        fit.coefficients()
    }

    async fn take_part(self, post: &mut Post, most_rounds: usize) -> Result<Vec<f64>> {
        let (index, targets) = (post.roll().index, numbers(self.0, ROWS));
        let share = Share {
            matrix: self.matrix(index),
            penalty: self.penalty(),
            response: if index == 1 { targets[..].into() } else { Response::default() },
            weights: None,
            loss: self.loss(),
            average: true,
            intercept: true,
            label_holder: Some(1),
            settings: self.settings(),
        };
        let mut remote = Remote::new(post, share, Origin::Cold, Interrupt::default()).await?;
        while remote.history().len() < most_rounds && remote.round(post, false).await?.is_none() {}
        Ok(remote.model().0)
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_network_changes_no_bit_of_the_model() {
    for seed in 0..40 {
        let graph = random_graph(&mut Rng::seed_from_u64(seed));
        let fit = async move |mut post: Post| {
            // Being busy for longer than the timeout is no fault.
            sleep(post.roll().index as u32 * TIMEOUT).await;
            let coefficients = Case(seed).take_part(&mut post, usize::MAX).await;
            post.close().await;
            coefficients.unwrap_or_else(|error| panic!("seed {seed}: {error}"))
        };
        let (found, here) = (run(&graph, seed, true, fit).await, Case(seed).in_one_process(&graph));
        assert_eq!(found, run(&graph, seed + 1, false, fit).await, "seed {seed}");
        // In one process Newton's method may solve in the space of the rows, and so take other steps.
        let leeway = if Case(seed).settings().newton { 1e-6 } else { 0.0 };
        assert!(found.concat().iter().zip(here.concat()).all(|(a, b)| (a - b).abs() <= leeway), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn all_name_a_dead_party_within_the_timeout() {
    for seed in 0..40 {
        let mut rng = Rng::seed_from_u64(seed);
        let graph = random_graph(&mut rng);
        let (victim, rounds) = (rng.random_range(0..graph.size()), rng.random_range(1..3));
        let ends = run(&graph, seed, false, async move |mut post| {
            let dies = post.roll().index == victim;
            let outcome = Case(seed).take_part(&mut post, if dies { rounds } else { usize::MAX }).await;
            let end = Instant::now();
            if !dies {
                post.close().await;
            }
            (outcome, end)
        });
        let mut ends = ends.await;
        let death = ends.remove(victim).1;
        for (outcome, end) in ends {
            let message = outcome.unwrap_err().to_string();
            assert!(message.starts_with(&format!("p{victim} has given no sign of life")), "seed {seed}: {message}");
            assert!(end - death <= TIMEOUT, "seed {seed}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn both_alignments_find_the_intersection() {
    for seed in 0..12 {
        let graph = random_graph(&mut Rng::seed_from_u64(seed));
        let ids = move |party: usize| -> Vec<String> {
            let luck = numbers(10 * seed + party as u64, 25);
            (0..25).filter(|&k| luck[k] > -0.6).map(|k| format!("id {k}")).collect()
        };
        let mut expected: BTreeSet<_> = ids(0).into_iter().collect();
        (1..graph.size()).for_each(|party| expected.retain(|id| ids(party).contains(id)));
        let found = run(&graph, seed, true, async move |mut post| {
            let (own, tree) = (ids(post.roll().index), post.roll().graph.tree_from(1));
            let matching = Matching { private: seed % 2 == 0, max_ids: 25, min_rows: 0 };
            let shared = align(&mut post, &tree, &own, matching, &Interrupt::default()).await.unwrap();
            post.close().await;
            own.into_iter().zip(shared).filter_map(|(id, shared)| shared.then_some(id)).collect::<BTreeSet<_>>()
        });
        assert_eq!(found.await, vec![expected; graph.size()], "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn more_chunks_than_the_window_arrive_once_and_in_order() {
    let messages = || (0..2500u32).map(|k| k.to_le_bytes().repeat(if k % 1000 == 0 { CHUNK / 2 + 1 } else { 1 }));
    run(&Graph::new(2, &[(0, 1)]).unwrap(), 1, true, async move |mut post| {
        let other = 1 - post.roll().index;
        messages().for_each(|message| post.send(&[other], Topic::Tags, message.into()));
        sleep(2 * TIMEOUT).await;
        for message in messages() {
            assert!(post.receive(other, Topic::Tags, 3 * CHUNK).await.unwrap() == message);
        }
        post.close().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn bad_messages_in_a_round_name_their_sender() {
    let sound = (Topic::Multiplier, pack(&[0.0; ROWS]));
    let cases = [
        (vec![(Topic::Multiplier, pack(&[f64::INFINITY; ROWS]))], "p1 sent a non-finite number"),
        (vec![(Topic::Multiplier, pack(&[0.0; ROWS + 1]))], "p1 sent a message of 248 bytes"),
        (vec![sound.clone(), (Topic::Report, pack(&[f64::NAN; 26]))], "p1 sent a non-finite number"),
        (vec![sound, (Topic::Report, pack(&[0.0; 1000]))], "p1 sent an oversized message"),
    ];
    let pair = Graph::new(2, &[(0, 1)]).unwrap();
    for (messages, expected) in cases {
        let errors = run(&pair, 2, false, async move |mut post| {
            let lies = post.roll().index == 1;
            let outcome = Case(0).take_part(&mut post, usize::from(!lies)).await;
            messages.iter().filter(|_| lies).for_each(|(topic, bytes)| post.send(&[0], *topic, bytes.clone()));
            post.close().await;
            outcome.err().map(|error| error.to_string())
        });
        let error = errors.await.remove(0).unwrap();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn bad_orders_and_replies_name_their_sender() {
    let vectors = |vectors: &[&[f64]]| pack_vectors(vectors, false).unwrap();
    let slopes = |lengths: &[f64], rows: &[f64]| {
        let head = [&[1.0][..], &[0.0; 5], &[1.0; 4], &[0.0; 5]].concat();
        let joinings = vec![&[][..]; 3 * lengths.len()];
        vectors(&[&[&head[..], lengths], &joinings[..], &[rows, &[1.0], &[], &[]]].concat())
    };
    let cases = [
        (0, vectors(&[&[0.0; 4], &[]]), "p0 sent a malformed message (a reply"),
        (0, vectors(&[&[0.0; 3], &[], &[0.0; ROWS + 1]]), "p0 sent a malformed message (a reply"),
        (0, pack(&[0.0, 1.0, f64::NAN]), "p0 sent a non-finite number"),
        (0, pack(&[0.0, 1e18, 0.0]), "p0 sent a malformed message (its vectors"),
        (1, vectors(&[&[2.0, 1.0, 1.0, 0.0], &[], &[], &[]]), "p1 sent a malformed message (an order"),
        (1, slopes(&[0.0], &[ROWS as f64]), "p1 sent a malformed message (an order"),
        (1, slopes(&[1.0], &[0.0]), "p1 sent a malformed message (an order"),
        (1, slopes(&[], &[0.0]), "p1 sent a malformed message (an order"),
        (1, slopes(&[0.0; 5], &[0.0]), "p1 sent a malformed message (its vectors"),
    ];
    for (liar, message, expected) in cases {
        let pair = Graph::new(2, &[(0, 1)]).unwrap();
        let errors = run(&pair, 2, false, async move |mut post| {
            let mut error = None;
            if post.roll().index == liar {
                post.send(&[1 - liar], [Topic::Reply, Topic::Order][liar], message.clone());
            } else {
                error = Case(1).take_part(&mut post, 1).await.err();
            }
            post.close().await;
            error.map(|error| error.to_string())
        });
        let error = errors.await.remove(1 - liar).unwrap();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn damaged_frames_are_refused_or_read_consistently() {
    let chunk = Chunk { sequence: 3, topic: Topic::Sum.into(), remaining: 0, data: pack(&[1.0, 2.0]) };
    let sound = Frame { version: VERSION, received: 9, consumed: 4, body: Some(Body::Chunk(chunk)) }.encode_to_vec();
    let (mut rng, mut refused) = (Rng::seed_from_u64(0), 0);
    for _ in 0..20_000 {
        let mut bytes = sound[..rng.random_range(1..=sound.len())].to_vec();
        let at = rng.random_range(0..bytes.len());
        bytes[at] = rng.random();
        match Frame::parse(Bytes::from(bytes)) {
            Ok(frame) => assert!(Frame::parse(frame.encode_to_vec().into()) == Ok(frame)),
            Err(_) => refused += 1,
        }
    }
    assert!((10_000..20_000).contains(&refused));
}

#[tokio::test(start_paused = true)]
async fn a_masked_sum_is_the_sum() {
    for seed in 0..6 {
        let graph = random_graph(&mut Rng::seed_from_u64(seed));
        let found = run(&graph, seed, true, async move |mut post| {
            let (own, tree) = (numbers(post.roll().index as u64, ROWS), post.roll().graph.tree_from(1));
            let coding = Coding::new(1, 0, None, &[post.roll().index as u8]).unwrap();
            let sum = masked_sum(&mut post, &tree, coding.encode(&own).unwrap(), &Interrupt::default()).await.unwrap();
            post.close().await;
            sum.map(|sum| coding.decode(&sum))
        });
        let mut found = found.await;
        for (row, sum) in found.remove(1).unwrap().iter().enumerate() {
            assert!((sum - (0..graph.size()).map(|party| numbers(party as u64, ROWS)[row]).sum::<f64>()).abs() < 1e-11);
        }
        assert!(found.iter().all(Option::is_none));
    }
}

#[tokio::test]
async fn an_address_that_never_answers_holds_up_no_other() {
    let bind = || tokio::net::TcpListener::bind("127.0.0.1:0");
    let (silent, talking) = (bind().await.unwrap(), bind().await.unwrap());
    let closed = bind().await.unwrap().local_addr().unwrap();
    let addresses = [silent.local_addr().unwrap(), closed, talking.local_addr().unwrap()];
    tokio::spawn(async move { drop(talking.accept().await) });
    let attempt = |address| async move {
        tokio::net::TcpStream::connect(address).await?.readable().await?;
        Ok(address)
    };
    assert_eq!(
        tokio::time::timeout(TIMEOUT, first_to_answer(addresses, attempt)).await.unwrap().unwrap(),
        addresses[2]
    );
    assert!(first_to_answer([closed], attempt).await.is_err());
}
