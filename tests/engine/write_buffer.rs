//! A write buffer answers like a map that has the parent's state and the buffer's writes.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use colestore::{Block, Bytes, ErrorKind, MAX_KEY_LEN, MAX_VALUE_LEN, Params, WriteBuffer};

use crate::common::chain::{Generator, pick};
use crate::common::seeds::for_each_seed;
use crate::compare::{collect, same};
use crate::node::{Node, options};

type Writes = BTreeMap<Bytes, Option<Bytes>>;

fn random_bound(source: &mut Generator) -> Bound<Bytes> {
    match source.rng.u8(..3) {
        0 => Bound::Included(source.probe_key().into()),
        1 => Bound::Excluded(source.probe_key().into()),
        _ => Bound::Unbounded,
    }
}

/// Takes each item from a random end of the scan, and returns them all in the scan's order.
fn from_both_ends<T>(
    mut scan: impl DoubleEndedIterator<Item = colestore::Result<T>>,
    source: &mut Generator,
) -> Vec<T> {
    let mut front = Vec::new();
    let mut back = Vec::new();
    loop {
        let (taken, item) = if source.rng.bool() { (&mut front, scan.next()) } else { (&mut back, scan.next_back()) };
        let Some(item) = item else { break };
        taken.push(item.unwrap());
    }
    front.extend(back.into_iter().rev());
    front
}

fn compare(buffer: &WriteBuffer, parent: &[(Bytes, Bytes)], writes: &Writes, source: &mut Generator) {
    let mut state: Writes = parent.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect();
    state.extend(writes.clone());
    let live = || state.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?)));

    let key = source.probe_key();
    assert_eq!(buffer.get(&key).unwrap(), state.get(&key[..]).cloned().flatten());

    let prefix = &key[..source.rng.usize(..=key.len())];
    let expected: Vec<_> = live().filter(|(key, _)| key.starts_with(prefix)).collect();
    same(&collect(buffer.scan_prefix(prefix)), &expected, || format!("prefix {prefix:?}"));
    same(&from_both_ends(buffer.scan_prefix(prefix), source), &expected, || format!("both ends of {prefix:?}"));

    let range = (random_bound(source), random_bound(source));
    let expected: Vec<_> = live().filter(|(key, _)| range.contains(key)).collect();
    same(&collect(buffer.scan_range::<Bytes>(range.clone())), &expected, || format!("range {range:?}"));
    let scan = buffer.scan_range::<Bytes>(range.clone());
    same(&from_both_ends(scan, source), &expected, || format!("both ends of {range:?}"));
}

#[test]
fn a_buffer_reads_its_writes_through_nested_savepoints_and_becomes_their_block() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 30);
        let parent = node.model.scan_at(&[], node.tip());
        let mut buffer = WriteBuffer::new(&node.store().snapshot());
        let mut writes = Writes::new();
        let mut savepoints = Vec::new();
        for _ in 0..200 {
            let key = source.probe_key();
            match source.rng.u8(..10) {
                0 | 1 => savepoints.push((buffer.savepoint(), writes.clone())),
                2 if !savepoints.is_empty() => {
                    let position = source.rng.usize(..savepoints.len());
                    let (savepoint, earlier_writes) = savepoints.drain(position..).next().unwrap();
                    if pick(&mut source.rng, &[true, false]) {
                        buffer.roll_back(savepoint).unwrap();
                        writes = earlier_writes;
                    } else {
                        buffer.release(savepoint).unwrap();
                    }
                }
                3..=5 => {
                    buffer.delete(&key).unwrap();
                    writes.insert(key.into(), None);
                }
                _ => {
                    let value = source.value();
                    buffer.put(&key, &value).unwrap();
                    writes.insert(key.into(), Some(value.into()));
                }
            }
            compare(&buffer, &parent, &writes, &mut source);
        }
        let block = buffer.into_block(node.tip() + 1).unwrap();
        assert!(block.writes().eq(writes.iter().map(|(key, value)| (&key[..], value.as_deref()))));
        node.commit(&block);
    });
}

#[test]
fn a_buffer_refuses_bad_writes_and_ended_savepoints_and_stays_as_it_was() {
    let node = Node::simulated(Params::default(), options());
    let proposal = node.store().propose(Block::new(1).put("proposed", "1")).unwrap();
    let mut buffer = WriteBuffer::new(&proposal);
    let outer = buffer.savepoint();
    let inner = buffer.savepoint();
    buffer.release(outer).unwrap();
    let _open = buffer.savepoint();
    buffer.put("buffered", "2").unwrap();

    let refusals = [
        buffer.roll_back(inner),
        buffer.roll_back(WriteBuffer::new(&proposal).savepoint()),
        buffer.put("", "value"),
        buffer.put("key", vec![0; MAX_VALUE_LEN + 1]),
        buffer.delete(vec![0; MAX_KEY_LEN + 1]),
    ];
    for refusal in refusals {
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(collect(buffer.scan_prefix(b"")), [("buffered".into(), "2".into()), ("proposed".into(), "1".into())]);
    assert_eq!(buffer.into_block(2).unwrap().len(), 1);
}
