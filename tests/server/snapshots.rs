//! Backup and joining through a server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use colestore::Options;
use tonic::Code;

use crate::common::{chain::Generator, model::Model};
use crate::harness::*;

async fn export(client: &mut Client) -> Vec<pb::ExportResponse> {
    drain(client.export(pb::ExportRequest::default()).await.unwrap().into_inner()).await.unwrap()
}

#[tokio::test]
async fn a_node_restored_from_a_server_rewinds_as_far_as_it_says() {
    for config in ["", "[store]\nkeep_blocks = 20\nreorg_window = 10"] {
        let source = Home::new(config).serve();
        let blocks = Generator::new(3).blocks(1, 90);
        let model = Model::with_blocks(small_params(), &blocks);
        commit_all(&mut source.client().await, &blocks).await;

        let home = Home::without_store(config);
        home.run(&format!("snapshot restore {} store --digest {}", source.url, model.digest())).ok();
        let joined = home.serve();
        let mut client = joined.client().await;
        let lowest = status(&mut client).await.lowest_rewind.unwrap();
        assert!(lowest <= 80, "a short reorganisation must be possible, but the lowest height is {lowest}");
        refused(rewind(&mut client, lowest - 1).await, Code::OutOfRange, "lowest");
        assert_eq!(rewind(&mut client, lowest).await.unwrap(), model.digest_at(lowest));
        for block in &blocks[lowest as usize..] {
            assert_eq!(commit(&mut client, block).await, model.digest_at(block.height()));
        }
    }
}

#[tokio::test]
async fn a_stream_with_a_chunk_dropped_cut_swapped_or_altered_leaves_no_store() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &(1..=6).map(|height| bulky(height, 30, 2000)).collect::<Vec<_>>()).await;
    let mut replies = export(&mut client).await;
    let trusted = digest(&replies.pop().unwrap().info.unwrap().digest);
    let whole: Vec<u8> = replies.into_iter().flat_map(|reply| reply.data).collect();
    let chunks: Vec<Vec<u8>> = whole.chunks(whole.len().div_ceil(4)).map(<[u8]>::to_vec).collect();

    let restore = |chunks: &[Vec<u8>], digest| {
        server.home.write("snapshot", chunks.concat());
        server.run(&format!("snapshot restore snapshot copy --digest {digest}"))
    };
    type Fault = fn(&mut Vec<Vec<u8>>, usize);
    let faults: [Fault; 4] = [
        |chunks, at| drop(chunks.remove(at)),
        |chunks, at| _ = chunks[at].pop(),
        |chunks, at| chunks.swap(at, (at + 1) % 4),
        |chunks, at| chunks[at][1000] ^= 1,
    ];
    for (fault, at) in faults.into_iter().flat_map(|fault| (0..4).map(move |at| (fault, at))) {
        let mut damaged = chunks.clone();
        fault(&mut damaged, at);
        restore(&damaged, trusted).fails(1, "rejected");
        server.run("status copy").fails(2, "no store");
    }
    server.run(&format!("snapshot restore URL copy --digest 0x{}", "11".repeat(32))).fails(1, "rejected");
    server.run("status copy").fails(2, "no store");

    restore(&chunks, trusted).ok();
    assert_eq!(server.run("digest copy").ok(), trusted.to_string());
}

#[tokio::test]
async fn a_download_that_the_server_cuts_off_leaves_no_store() {
    let server = Home::new("limits.export_age = '1ms'").serve();
    let trusted = commit(&mut server.client().await, &bulky(1, 24, 1 << 20)).await;
    server.run(&format!("snapshot restore URL copy --digest {trusted}")).fails(4, "limits.export_age");
    server.run("status copy").fails(2, "no store");
    server.run("snapshot create URL file").fails(4, "limits.export_age");
    assert!(!server.home.path("file").exists());
}

#[tokio::test]
async fn an_export_during_commits_restores_to_the_block_that_it_names() {
    let server = Home::new("").serve();
    let mut writer = server.client().await;
    let mut reader = server.narrow_client().await;
    let mut model = Model::new(small_params());
    let mut extend = async |height| {
        let block = bulky(height, 10, 4000);
        assert_eq!(commit(&mut writer, &block).await, model.commit(&block));
    };
    for height in 1..=40 {
        extend(height).await;
    }
    let done = AtomicBool::new(false);
    let write = async {
        for height in (41..200).take_while(|_| !done.load(Relaxed)) {
            extend(height).await;
        }
    };
    let read = async { (export(&mut reader).await, done.store(true, Relaxed)).0 };
    let ((), replies) = tokio::join!(write, read);

    let height = replies.last().unwrap().info.as_ref().unwrap().height;
    let data: Vec<u8> = replies.into_iter().flat_map(|reply| reply.data).collect();
    let copy = Options::new().restore(&data[..], server.home.path("copy"), &model.digest_at(height)).unwrap();
    assert_eq!(copy.snapshot().scan().collect::<Result<Vec<_>, _>>().unwrap(), model.scan_at(b"", height));
}
