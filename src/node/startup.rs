//! Starts a node: checks the host, opens the ports, and starts the cores.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::validation::{self, Validated};
use super::{commands, event_loop, shutdown};
use crate::base::random_id;
use crate::config::{Config, NodeConfig};
use crate::drivers::cluster::bus;
use crate::drivers::metrics::sampler;
use crate::drivers::{accept, control, persistence, replication};
use crate::engine::connection::listen;
use crate::engine::context::{Node, Shard, ShardHandle};
use crate::engine::features::balancer;
use crate::engine::state::Memory;
use crate::engine::state::eviction::Eviction;
use crate::engine::state::process::{BusWaker, ProcessState};
use crate::engine::state::published::PublishedState;
use crate::engine::state::stats::ShardStats;
use crate::engine::state::status::Status;
use crate::process::Process;
use crate::runtime::{self, CpuPlan, DataRing, Inbox, RingOptions, Unsupported, signals};
use crate::store::{Keyspace, ShardId};

/// Scripts recurse on a core's stack, as deep as Lua allows.
const CORE_STACK_BYTES: usize = 16 << 20;

type Started = Result<(), String>;

/// Runs a node, given `[FILE] [--directive value ...]`, until it is told to stop.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    abort_on_panic();
    let served =
        validation::validate(arguments).and_then(|valid| serve(valid).map_err(|message| vec![message]));
    match served {
        Ok(()) => ExitCode::SUCCESS,
        Err(messages) => {
            messages.iter().for_each(|message| eprintln!("ringshard: {message}"));
            ExitCode::FAILURE
        }
    }
}

fn serve(Validated { mut config, commands, users }: Validated) -> Started {
    crate::process::configure_log(&config);
    let mut process = Process::start(&config).map_err(|error| error.to_string())?;
    signals::hold();
    runtime::check_kernel().map_err(|error| error.to_string())?;
    let plan = CpuPlan::for_this_process(config.shards, config.cpus.as_deref())?;
    crate::base::threads::reserve_cpus(plan.background.clone());
    let fitting = crate::process::raise_open_file_limit(config.maxclients, plan.shards.len());
    let fitting = fitting.map_err(|error| error.to_string())?;
    if fitting < std::mem::replace(&mut config.maxclients, fitting) {
        tracing::warn!(
            "maxclients is lowered to {fitting} to fit the limit on open files; raise that with ulimit -n"
        );
    }
    let tls = crate::tls::Tls::load(&config).map_err(|error| error.to_string())?;
    let (listeners, _socket_file) = listen::listen_for_clients(&config)?;
    set_socket_group(&config)?;
    let (core_ports, core_listeners): (Vec<_>, Vec<_>) =
        listen::listen_on_cores(&config, plan.shards.len())?.into_iter().unzip();
    let on_cores = core_listeners.into_iter().zip(0..).flat_map(|(sockets, id): (Vec<_>, u8)| {
        sockets.into_iter().map(move |socket| (socket, Some(ShardId(id))))
    });
    let listeners = listeners.into_iter().map(|socket| (socket, None)).chain(on_cores).collect();
    let ring_options = ring_options(&config);

    let keyspaces: Vec<_> =
        (0..plan.shards.len()).map(|id| Keyspace::new(ShardId(id as u8), config.database_count())).collect();
    let handle = |(keyspace, &cpu): (&Keyspace, &Option<usize>)| {
        let inbox = Inbox::new().map_err(|error| Unsupported::from(error).to_string())?;
        Ok(ShardHandle {
            inbox,
            pending_pushes: Default::default(),
            log_progress: Default::default(),
            is_feed_stalled: false.into(),
            stats: ShardStats::new(commands.count()),
            sizes: keyspace.sizes(),
            hashes_with_ttls: keyspace.hashes_with_ttls(),
            cpu,
        })
    };
    let (control_queue, control_jobs) = async_channel::unbounded();
    let (stop_requests, stop_receiver) = mpsc::channel();
    let status = Status { is_loading: persistence::startup::has_work_at_start(&config), ..Status::default() };
    let node: &'static Node = Box::leak(Box::new(Node {
        shards: keyspaces
            .iter()
            .map(Box::as_ref)
            .zip(&plan.shards)
            .map(handle)
            .collect::<Result<_, String>>()?,
        commands,
        published: PublishedState::new(config, status, users, tls, plan.shards.len()),
        clients: Default::default(),
        pubsub: Default::default(),
        scripts: Default::default(),
        memory: Memory { eviction: Eviction::new(plan.shards.len()), compactor: Default::default() },
        balancer: Default::default(),
        log: Default::default(),
        replication: Default::default(),
        persistence: Default::default(),
        diagnostics: Default::default(),
        process: ProcessState {
            run_id: random_id::random_id(),
            started: Instant::now(),
            core_ports: core_ports.into(),
            control: control_queue,
            bus_waker: BusWaker::new(),
            stop_requests,
            stop_deadline: None.into(),
        },
    }));

    start_core("control".into(), plan.control, move || {
        control::start(node, commands::info::default_report).map(|()| control::run(control_jobs))
    })?;
    // No shard serves a client until all have started, so that a failure is the only thing anyone sees.
    let go: &'static _ = Box::leak(Box::new(std::sync::Barrier::new(keyspaces.len() + 1)));
    for (keyspace, &cpu) in keyspaces.into_iter().zip(&plan.shards) {
        let id = keyspace.shard;
        start_core(format!("shard-{id}"), cpu, move || {
            crate::memory::count_for(id);
            node.shards[id.index()].stats.cpu_clock.get_or_init(crate::process::ThreadClock::of_this_thread);
            let ring = DataRing::new(ring_options, node.shards[id.index()].inbox.doorbell(), []);
            let ring = ring.map_err(|error| Unsupported::from(error).to_string())?;
            node.shards[id.index()].stats.ring_options.get_or_init(|| ring.options);
            Ok(async move {
                go.wait();
                let shard = &mut Shard::new(node, keyspace, ring);
                event_loop::run(shard).await;
            })
        })?;
    }
    accept::accept_clients(node, listeners)?;
    sampler::start(node).map_err(|error| error.to_string())?;
    // Clients are told LOADING until the node is set up. With nothing to load, they are not let in before then.
    let must_load = node.status().is_loading;
    if must_load {
        go.wait();
    }
    crate::base::threads::spawn("balancer", move || balancer::keep_balanced(node))
        .map_err(|error| error.to_string())?;
    crate::base::threads::spawn("signals", || forward_signals(node)).map_err(|error| error.to_string())?;
    if !node.config().source.sentinel_mode {
        let is_stopped = || stop_receiver.recv_timeout(Duration::from_millis(2)).is_ok();
        let Some(snapshot_header) =
            persistence::startup::load_unless(node, bus::handover::take_back, is_stopped).transpose()?
        else {
            tracing::info!("Ringshard has stopped while loading");
            return Ok(());
        };
        if node.persistence.is_restored_by_operator() && node.config().cluster_enabled {
            bus::ask(node, |bus| bus.cluster.prefer_own_data());
        }
        replication::start(node, snapshot_header.as_ref());
        persistence::keeper::start(node)?;
    }
    if !must_load {
        go.wait();
    }

    let (version, port, shards) = (env!("CARGO_PKG_VERSION"), node.config().port, node.shards.len());
    tracing::info!("Ringshard {version} with {shards} shard(s) on port {port}. Ready to accept connections");
    process.announce_ready(&node.config());
    shutdown::wait_for_stop(node, stop_receiver);
    tracing::info!("Ringshard has stopped");
    Ok(())
}

fn set_socket_group(config: &NodeConfig) -> Started {
    let (Some(path), Some(group)) = (&config.unixsocket, &config.unixsocketgroup) else { return Ok(()) };
    crate::process::group_id(group)
        .and_then(|id| std::os::unix::fs::chown(path, None, Some(id)))
        .map_err(|cause| crate::process::explain("apply unixsocketgroup to", path, cause).to_string())
}

fn ring_options(config: &Config) -> RingOptions {
    const MOST_REGISTERED_FILES: usize = 1 << 16;
    let files = if config.ring_registered_files { config.maxclients.min(MOST_REGISTERED_FILES) } else { 0 };
    RingOptions {
        sqpoll: config.ring_sqpoll,
        defer_taskrun: config.ring_defer_taskrun,
        depth: config.ring_depth,
        buffers: config.ring_buffers,
        buffer_bytes: config.ring_buffer_size,
        registered_files: files as u32,
        busy_poll_micros: config.ring_busy_poll,
        zero_copy_from: config.ring_zero_copy_send,
    }
}

/// Starts a core's thread, and waits until `set_up` has made its main task there.
fn start_core<Main: Future>(
    name: String,
    cpu: Option<usize>,
    set_up: impl FnOnce() -> Result<Main, String> + Send + 'static,
) -> Started {
    let (report, outcome) = mpsc::channel();
    let core = move || {
        let ran = runtime::run_executor(cpu, async {
            match set_up() {
                Ok(main) => {
                    let _ = report.send(Ok(()));
                    main.await;
                }
                Err(message) => drop(report.send(Err(message))),
            }
        });
        let _ = report.send(ran.map_err(|error| error.to_string()));
    };
    let thread = std::thread::Builder::new().name(name).stack_size(CORE_STACK_BYTES);
    thread.spawn(core).map_err(|error| format!("cannot start a thread: {error}"))?;
    outcome.recv().map_err(|error| error.to_string())?
}

fn forward_signals(node: &Node) {
    loop {
        let signal = signals::wait();
        tracing::info!("received {signal}; shutting down");
        let config = node.config();
        let flags = if signal == "SIGINT" { &config.shutdown_on_sigint } else { &config.shutdown_on_sigterm };
        shutdown::request_stop(node, flags.clone(), None);
    }
}

/// A panic means a broken invariant, and a node with a dead core must not go on looking healthy.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("internal error: {panic}");
        report(panic);
        std::process::abort();
    }));
}
