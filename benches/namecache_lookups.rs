//! Lookups a second of NAMECACHE services that are already listening. `benches/namecache.sh` runs it.
//!
//! ```text
//! namecache_lookups rates ROUNDS STOCK-SOCKET OUR-SOCKET
//! namecache_lookups hits SOCKET DEPTH COUNT
//! ```
//!
//! `rates` alternates the services on the same requests, beside a null service that looks nothing
//! up, and so shows what the client and the kernel alone allow.
//! `hits` only makes load, for a profiler to watch.

#[cfg(unix)]
fn main() -> std::io::Result<()> {
    unix::main()
}

#[cfg(not(unix))]
fn main() {}

#[cfg(unix)]
mod unix {
    use std::io::{self, BufReader, Read, Write};
    use std::os::unix::net::UnixStream;
    use std::thread;
    use std::time::Instant;

    use rainbarrel::namecache::{Block, wire};

    const KEYS: u64 = 2000;
    const BLOCK_LEN: usize = 160;
    const LOOKUP_LEN: usize = 72;
    const MISS_LEN: usize = 16;

    /// How the client sends.
    #[derive(Clone, Copy)]
    struct Load {
        depth: usize,
        /// One write for all the requests that may be sent, and not one for each as GNUnet's does.
        batched: bool,
        hits: bool,
    }

    pub(super) fn main() -> io::Result<()> {
        let arguments: Vec<String> = std::env::args()
            .skip(1)
            .filter(|a| a != "--bench")
            .collect();
        let number = |text: &str| text.parse::<usize>().map_err(io::Error::other);
        match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["rates", rounds, stock, ours] => rates(number(rounds)?, stock, ours),
            ["hits", socket, depth, count] => {
                let load = Load {
                    depth: number(depth)?,
                    batched: false,
                    hits: true,
                };
                rate(&UnixStream::connect(socket)?, load, number(count)?).map(drop)
            }
            _ => {
                eprintln!("namecache_lookups needs running services: see benches/namecache.sh");
                Ok(())
            }
        }
    }

    fn rates(rounds: usize, stock: &str, ours: &str) -> io::Result<()> {
        let (stock, ours) = (filled(stock)?, filled(ours)?);
        println!(
            "| Request | Depth | Writes | Stock | rainbarrel | Null | Ratio | 95% interval | Null's ratio |"
        );
        println!("|---|---:|---|---:|---:|---:|---:|---:|---:|");
        for hits in [true, false] {
            let null = null_service(hits)?;
            let services = [&stock, &ours, &null];
            for (depth, batched, count) in
                [(1, false, 1000), (64, false, 10_000), (64, true, 10_000)]
            {
                let load = Load {
                    depth,
                    batched,
                    hits,
                };
                let mut results = vec![[0.0; 3]; rounds];
                for (round, rates) in results.iter_mut().enumerate() {
                    for service in (0..3).map(|turn| (turn + round) % 3) {
                        rates[service] = rate(services[service], load, count)?;
                    }
                }
                print_row(load, &results);
            }
        }
        Ok(())
    }

    fn print_row(load: Load, rounds: &[[f64; 3]]) {
        let sorted = |value: fn(&[f64; 3]) -> f64| {
            let mut values: Vec<f64> = rounds.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let median = |value| sorted(value)[rounds.len() / 2];
        let ratios = sorted(|rates| rates[1] / rates[0]);
        // The ranks that enclose the median, by the normal approximation to the binomial.
        let count = rounds.len() as f64;
        let low = (count / 2.0 - 0.98 * count.sqrt() - 0.5).max(0.0) as usize;
        println!(
            "| {} | {} | {} | {:.0} | {:.0} | {:.0} | {:.2} | {:.2} to {:.2} | {:.2} |",
            if load.hits { "hits" } else { "misses" },
            load.depth,
            if load.batched { "batched" } else { "one each" },
            median(|rates| rates[0]),
            median(|rates| rates[1]),
            median(|rates| rates[2]),
            ratios[rounds.len() / 2],
            ratios[low],
            ratios[rounds.len() - 1 - low],
            median(|rates| rates[2] / rates[0]),
        );
    }

    /// An unsigned EDKEY block that expires in the year 2200. No service checks the signature.
    fn block(key: u64) -> Block {
        let mut bytes = [0; BLOCK_LEN];
        bytes[..4].copy_from_slice(&(BLOCK_LEN as u32).to_be_bytes());
        bytes[4..8].copy_from_slice(&65_556u32.to_be_bytes());
        bytes[8..16].copy_from_slice(&key.to_be_bytes());
        bytes[104..112].copy_from_slice(&7_258_118_400_000_000u64.to_be_bytes());
        Block::parse(&bytes).expect("a well-formed block")
    }

    fn filled(socket: &str) -> io::Result<UnixStream> {
        let mut stream = UnixStream::connect(socket)?;
        for key in 0..KEYS {
            let (mut request, mut reply) = (Vec::new(), [0; 12]);
            wire::write_store(&mut request, 0, &block(key));
            stream.write_all(&request)?;
            stream.read_exact(&mut reply)?;
            assert_eq!(reply[8..], wire::STORED.to_be_bytes());
        }
        Ok(stream)
    }

    /// A thread that answers each read with one write of ready-made replies.
    fn null_service(hits: bool) -> io::Result<UnixStream> {
        let (client, mut stream) = UnixStream::pair()?;
        let mut reply = Vec::new();
        wire::write_lookup_response(&mut reply, 0, hits.then(|| block(0)).as_ref());
        thread::spawn(move || {
            let (mut input, replies) = ([0; 64 * LOOKUP_LEN], reply.repeat(65));
            let mut received = 0;
            while let Ok(length @ 1..) = stream.read(&mut input) {
                received += length;
                _ = stream.write_all(&replies[..received / LOOKUP_LEN * reply.len()]);
                received %= LOOKUP_LEN;
            }
        });
        Ok(client)
    }

    fn rate(mut stream: &UnixStream, load: Load, count: usize) -> io::Result<f64> {
        let first_key = if load.hits { 0 } else { KEYS };
        let queries: Vec<_> = (first_key..first_key + KEYS)
            .map(|key| block(key).query())
            .collect();
        let mut requests = Vec::new();
        for (id, query) in (0..).zip(queries.iter().cycle().take(count)) {
            wire::write_lookup(&mut requests, id, query);
        }
        let mut reply = vec![0; MISS_LEN + if load.hits { BLOCK_LEN } else { 0 }];
        let mut replies = BufReader::with_capacity(64 << 10, stream);
        let (started, mut sent) = (Instant::now(), 0);
        for done in 0..count {
            if !load.batched || replies.buffer().len() < reply.len() {
                let end = count.min(done + load.depth);
                let due = &requests[sent * LOOKUP_LEN..end * LOOKUP_LEN];
                for part in due.chunks(if load.batched { usize::MAX } else { LOOKUP_LEN }) {
                    stream.write_all(part)?;
                }
                sent = end;
            }
            // The size comes first, so that a miss in place of a hit fails and does not hang.
            replies.read_exact(&mut reply[..2])?;
            assert_eq!(reply[..2], (reply.len() as u16).to_be_bytes());
            replies.read_exact(&mut reply[2..])?;
        }
        Ok(count as f64 / started.elapsed().as_secs_f64())
    }
}
