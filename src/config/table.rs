//! Every directive, declared once: when it may change, its names, type, default and syntax.

use std::path::PathBuf;
use std::time::Duration;

use super::Source;
use super::directive::{Directive, Mode, directives};
use super::lists::*;
use super::syntax::*;
use super::values::*;
use super::widened::*;
use crate::store::Events;

const INT: i64 = i32::MAX as i64;
const PORT: Integer = Integer(0..=65535);
const COUNT: Integer = Integer(0..=INT);
const BIG_COUNT: Integer = Integer(0..=i64::MAX);
const THRESHOLD: Integer = Integer(-1..=i64::MAX);
const SIZE: Size = Size(0..=i64::MAX as u64);
const AT_LEAST_1MB: Size = Size(1 << 20..=i64::MAX as u64);
const SECONDS: Time = Time { unit: Duration::from_secs(1), range: 0..=INT };
const SOME_SECONDS: Time = Time { unit: Duration::from_secs(1), range: 1..=INT };
const MILLISECONDS: Time = Time { unit: Duration::from_millis(1), range: 0..=INT };

directives! {
    // The fields of `Config`, which is closed.
    released {
        // Cores
        Fixed shards: Option<usize> = "", Optional(Integer(1..=128));
        Fixed cpus: Option<Vec<usize>> = "", Optional(CpuList);
        Live spin_before_sleep: u64 = "50", Integer(0..=1_000_000);
        Live balance_cores: bool = "yes", YesNo;
        Live move_connections: bool = "yes", YesNo;
        Fixed port_per_core: bool = "no", YesNo;
        /// Zero lets the kernel choose the cores' ports.
        Fixed first_core_port: u16 = "0", PORT;

        // The data rings
        Fixed ring_sqpoll: bool = "no", YesNo;
        Fixed ring_defer_taskrun: bool = "yes", YesNo;
        Fixed ring_depth: u32 = "256", Integer(8..=4096);
        Fixed ring_buffers: u16 = "256", Integer(8..=32_768);
        Fixed ring_buffer_size: usize = "64kb", Size(512..=1 << 20);
        Fixed ring_registered_files: bool = "no", YesNo;
        /// In microseconds.
        Fixed ring_busy_poll: u32 = "0", Integer(0..=10_000);
        /// The shortest send that is not copied. Zero turns that off.
        Fixed ring_zero_copy_send: usize = "0", SIZE;

        // Network
        Fixed bind: Vec<BindAddress> = "127.0.0.1 -::1", Words(Addresses);
        Live bind_source_addr: Option<String> = "", Optional(HOST);
        /// Zero turns the plain TCP port off.
        Fixed port: u16 = "6379", PORT;
        Fixed tcp_backlog: i32 = "511", COUNT;
        Fixed unixsocket: Option<PathBuf> = "", Optional(Path);
        Fixed unixsocketperm: u32 = "0", Permissions;
        Live timeout: Duration = "0", SECONDS;
        Live tcp_keepalive: Duration = "300", SECONDS;
        Live maxclients: usize = "10000", Integer(1..=u32::MAX as i64);
        Live client_query_buffer_limit: usize = "1gb", AT_LEAST_1MB;
        Live client_output_buffer_limit: OutputBufferLimits =
            "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Words(BufferLimits);
        Live proto_max_bulk_len: usize = "512mb", AT_LEAST_1MB;
        Refused socket_mark_id: u32 = "0", Integer(0..=u32::MAX as i64);

        // The process
        /// Absolute, once read from arguments.
        Protected dir: PathBuf = ".", Path;
        Fixed daemonize: bool = "no", YesNo;
        Fixed supervised: Supervised = "no", OneOf;
        Fixed pidfile: Option<PathBuf> = "", Optional(Path);
        Live loglevel: LogLevel = "notice", OneOf;
        Fixed logfile: Option<PathBuf> = "", Optional(Path);
        Fixed syslog_enabled: bool = "no", YesNo;
        Fixed syslog_ident: String = "ringshard", Text;
        Fixed syslog_facility: SyslogFacility = "local0", OneOf;
        Live oom_score_adj: OomScoreAdjust = "no", OneOf;
        Live oom_score_adj_values: [i32; 3] = "0 200 800", Words(OomScores);
        Live shutdown_timeout: Duration = "10", SECONDS;

        // Security
        Live protected_mode: bool = "yes", YesNo;
        Live requirepass: Option<Vec<u8>> = "", Optional(Secret);
        Fixed aclfile: Option<PathBuf> = "", Optional(Path);
        Live acllog_max_len: usize = "128", BIG_COUNT;
        Live acl_pubsub_default: ChannelDefault = "resetchannels", OneOf;
        Fixed enable_debug_command: Access = "no", OneOf;
        Fixed enable_protected_configs: Access = "no", OneOf;

        // TLS
        Fixed tls_port: u16 = "0", PORT;
        Live tls_cert_file: Option<PathBuf> = "", Optional(Path);
        Live tls_key_file: Option<PathBuf> = "", Optional(Path);
        Live tls_client_cert_file: Option<PathBuf> = "", Optional(Path);
        Live tls_client_key_file: Option<PathBuf> = "", Optional(Path);
        Live tls_ca_cert_file: Option<PathBuf> = "", Optional(Path);
        Live tls_ca_cert_dir: Option<PathBuf> = "", Optional(Path);
        Live tls_auth_clients: TlsAuthClients = "yes", OneOf;
        Live tls_replication: bool = "no", YesNo;
        Fixed tls_cluster: bool = "no", YesNo;
        Live tls_protocols: Vec<TlsProtocol> = "", Words(AnyOf);
        Live tls_ciphersuites: Option<String> = "", Optional(Text);
        Live tls_prefer_server_ciphers: bool = "no", YesNo;
        Live tls_session_caching: bool = "yes", YesNo;
        Live tls_session_cache_size: usize = "20480", COUNT;
        Refused tls_ciphers: Option<String> = "", Optional(Text);
        Refused tls_key_file_pass: Option<Vec<u8>> = "", Optional(Secret);
        Refused tls_client_key_file_pass: Option<Vec<u8>> = "", Optional(Secret);

        // Data
        Fixed databases: usize = "16", Integer(1..=65535);
        Live notify_keyspace_events: Events = "", EventLetters;
        Live hash_max_listpack_entries | "hash-max-ziplist-entries": usize = "512", BIG_COUNT;
        Live hash_max_listpack_value | "hash-max-ziplist-value": usize = "64", SIZE;
        Live list_max_listpack_size | "list-max-ziplist-size": i64 = "-2", Integer(-INT - 1..=INT);
        Live set_max_intset_entries: usize = "512", BIG_COUNT;
        Live set_max_listpack_entries: usize = "128", BIG_COUNT;
        Live set_max_listpack_value: usize = "64", SIZE;
        Live zset_max_listpack_entries | "zset-max-ziplist-entries": usize = "128", BIG_COUNT;
        Live zset_max_listpack_value | "zset-max-ziplist-value": usize = "64", SIZE;
        Live hll_sparse_max_bytes: usize = "3000", SIZE;
        Live stream_node_max_bytes: usize = "4096", SIZE;
        Live stream_node_max_entries: usize = "100", BIG_COUNT;
        Live busy_reply_threshold | "lua-time-limit": Duration = "5000", Capped(MILLISECONDS, INT);
        Live tracking_table_max_keys: usize = "1000000", BIG_COUNT;

        // Memory
        Live maxmemory: u64 = "0", Size(0..=u64::MAX);
        Live maxmemory_samples: usize = "5", Capped(Integer(1..=64), 64);
        Live maxmemory_eviction_tenacity: u32 = "10", Integer(0..=100);
        Live maxmemory_clients: ClientMemoryLimit = "0", SizeOrPercent;
        Live replica_ignore_maxmemory | "slave-ignore-maxmemory": bool = "yes", YesNo;
        Live lfu_log_factor: u32 = "10", COUNT;
        /// In minutes.
        Live lfu_decay_time: u32 = "1", COUNT;
        Live active_expire_effort: u32 = "1", Integer(1..=10);
        Live activedefrag: bool = "no", YesNo;
        Live active_defrag_ignore_bytes: u64 = "100mb", SIZE;
        Live active_defrag_threshold_lower: u32 = "10", Integer(0..=1000);
        Live active_defrag_cycle_max: u32 = "25", Integer(1..=99);

        // Snapshots
        Live save: Vec<SaveRule> = "3600 1 300 100 60 10000", Words(SaveRules);
        Protected dbfilename: String = "dump.rdb", FileName("dbfilename");
        Live stop_writes_on_bgsave_error: bool = "yes", YesNo;
        Live rdbcompression: bool = "yes", YesNo;
        Fixed rdbchecksum: bool = "yes", YesNo;
        Live rdb_save_incremental_fsync: bool = "yes", YesNo;

        // The append-only log
        Live appendonly: bool = "no", YesNo;
        Fixed appendfilename: String = "appendonly.aof", FileName("appendfilename");
        Fixed appenddirname: String = "appendonlydir", FileName("appenddirname");
        Live appendfsync: AppendFsync = "everysec", OneOf;
        Live no_appendfsync_on_rewrite: bool = "no", YesNo;
        Live auto_aof_rewrite_percentage: u64 = "100", COUNT;
        Live auto_aof_rewrite_min_size: u64 = "64mb", SIZE;
        Live aof_load_truncated: bool = "yes", YesNo;
        Live aof_use_rdb_preamble: bool = "yes", YesNo;
        Live aof_timestamp_enabled: bool = "no", YesNo;
        Live aof_rewrite_incremental_fsync: bool = "yes", YesNo;
        Live aof_disable_auto_gc: bool = "no", YesNo;

        // Replication
        Fixed replicaof | "slaveof": Option<(String, u16)> = "", Words(Master);
        Live masterauth | "primaryauth": Option<Vec<u8>> = "", Optional(Secret);
        Live masteruser | "primaryuser": Option<Vec<u8>> = "", Optional(Secret);
        Live replica_serve_stale_data | "slave-serve-stale-data": bool = "yes", YesNo;
        Live replica_read_only | "slave-read-only": bool = "yes", YesNo;
        Live replica_priority | "slave-priority": u32 = "100", COUNT;
        Live replica_ignore_disk_write_errors: bool = "no", YesNo;
        Live replica_announced: bool = "yes", YesNo;
        Live replica_announce_ip | "slave-announce-ip": Option<String> = "", Optional(HOST);
        Live replica_announce_port | "slave-announce-port": u16 = "0", PORT;
        Live repl_diskless_sync_delay: Duration = "1", SECONDS;
        Live repl_diskless_sync_max_replicas: usize = "0", COUNT;
        Live repl_ping_replica_period | "repl-ping-slave-period": Duration = "10", SOME_SECONDS;
        Live repl_timeout: Duration = "60", SOME_SECONDS;
        Live repl_disable_tcp_nodelay: bool = "no", YesNo;
        Live repl_backlog_size: usize = "1mb", Size(1..=i64::MAX as u64);
        Live repl_backlog_ttl: Duration = "3600", Capped(SECONDS, INT);
        Live min_replicas_to_write | "min-slaves-to-write": usize = "0", COUNT;
        Live min_replicas_max_lag | "min-slaves-max-lag": Duration = "10", SECONDS;
        Live propagation_error_behavior: PropagationErrors = "ignore", OneOf;

        // The cluster
        Fixed cluster_enabled: bool = "no", YesNo;
        Fixed cluster_config_file: PathBuf = "nodes.conf", Path;
        /// Zero means the client port plus 10,000.
        Fixed cluster_port: u16 = "0", PORT;
        Live cluster_node_timeout: Duration = "15000", Capped(MILLISECONDS, INT);
        Live cluster_require_full_coverage: bool = "yes", YesNo;
        Live cluster_allow_reads_when_down: bool = "no", YesNo;
        Live cluster_allow_pubsubshard_when_down: bool = "yes", YesNo;
        Live cluster_replica_validity_factor | "cluster-slave-validity-factor": u32 = "10", COUNT;
        Live cluster_replica_no_failover | "cluster-slave-no-failover": bool = "no", YesNo;
        Live cluster_migration_barrier: usize = "1", COUNT;
        Live cluster_allow_replica_migration: bool = "yes", YesNo;
        Live cluster_link_sendbuf_limit: usize = "0", SIZE;
        Live cluster_preferred_endpoint_type: EndpointType = "ip", OneOf;
        Live cluster_announce_ip: Option<String> = "", Optional(BUS_HOST);
        Live cluster_announce_port: u16 = "0", PORT;
        Live cluster_announce_tls_port: u16 = "0", PORT;
        Live cluster_announce_bus_port: u16 = "0", PORT;
        Live cluster_announce_hostname: Option<String> = "", Optional(HOSTNAME);
        Live cluster_announce_human_nodename: Option<String> = "", Optional(NODE_NAME);
        Live cluster_announce_client_ipv4: Option<String> = "", Optional(BUS_HOST);
        Live cluster_announce_client_ipv6: Option<String> = "", Optional(BUS_HOST);
        Live cluster_announce_client_port: u16 = "0", PORT;
        Live cluster_announce_client_tls_port: u16 = "0", PORT;
        /// How many finished migrations `CLUSTER GETSLOTMIGRATIONS` lists.
        Live cluster_slot_migration_log_max_len: usize = "1000", BIG_COUNT;
        /// How long a shard may be stuck before the node gives up its slots. Zero turns the watchdog off.
        Live cluster_watchdog_timeout: Duration = "60000", MILLISECONDS;

        // Seeing inside
        /// Zero turns the HTTP port off.
        Fixed metrics_port: u16 = "0", PORT;
        /// In microseconds. Negative turns the log off.
        Live slowlog_log_slower_than | "commandlog-execution-slower-than": i64 = "10000", THRESHOLD;
        Live slowlog_max_len | "commandlog-slow-execution-max-len": usize = "128", BIG_COUNT;
        Live latency_monitor_threshold: Duration = "0", Capped(MILLISECONDS, INT);
        Live latency_tracking: bool = "yes", YesNo;
        Live latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Words(Percentiles);

        // No meaning here; docs/configuration.md says why.
        Ignored active_defrag_cycle_min: u32 = "1", Integer(1..=99);
        Ignored active_defrag_max_scan_fields: u64 = "1000", BIG_COUNT;
        Ignored active_defrag_threshold_upper: u32 = "100", Integer(0..=1000);
        Ignored jemalloc_bg_thread: bool = "yes", YesNo;
        Ignored activerehashing: bool = "yes", YesNo;
        Ignored hz: u32 = "10", COUNT;
        Ignored dynamic_hz: bool = "yes", YesNo;
        Ignored io_threads: u32 = "1", Integer(1..=256);
        Ignored io_threads_do_reads: bool = "no", YesNo;
        Ignored server_cpulist | "server_cpulist": Option<String> = "", Optional(Text);
        Ignored bio_cpulist | "bio_cpulist": Option<String> = "", Optional(Text);
        Ignored aof_rewrite_cpulist | "aof_rewrite_cpulist": Option<String> = "", Optional(Text);
        Ignored bgsave_cpulist | "bgsave_cpulist": Option<String> = "", Optional(Text);
        Ignored disable_thp: bool = "yes", YesNo;
        Ignored lazyfree_lazy_eviction: bool = "no", YesNo;
        Ignored lazyfree_lazy_expire: bool = "no", YesNo;
        Ignored lazyfree_lazy_server_del: bool = "no", YesNo;
        Ignored lazyfree_lazy_user_del: bool = "no", YesNo;
        Ignored lazyfree_lazy_user_flush: bool = "no", YesNo;
        Ignored replica_lazy_flush | "slave-lazy-flush": bool = "no", YesNo;
        Ignored list_compress_depth: u32 = "0", COUNT;
        Ignored locale_collate: Option<String> = "", Optional(Text);
        Ignored repl_diskless_sync: bool = "yes", YesNo;
        Ignored rdb_del_sync_files: bool = "no", YesNo;
        Ignored sanitize_dump_payload: SanitizePayload = "no", OneOf;
        Ignored enable_module_command: Access = "no", OneOf;
        Ignored tls_dh_params_file: Option<PathBuf> = "", Optional(Path);
        Ignored tls_session_cache_timeout: Duration = "300", SECONDS;
        Ignored always_show_logo: bool = "no", YesNo;
        Ignored set_proc_title: bool = "yes", YesNo;
        Ignored proc_title_template: String = "{title} {listen-addr} {server-mode}", Text;
        Ignored ignore_warnings: String = "", Words(AnyWords);
        Ignored crash_log_enabled: bool = "yes", YesNo;
        Ignored crash_memcheck_enabled: bool = "yes", YesNo;
        Ignored use_exit_on_panic: bool = "no", YesNo;
        Ignored watchdog_period: u32 = "0", COUNT;
        Ignored key_load_delay: i64 = "0", Integer(-INT - 1..=INT);
        Ignored rdb_key_save_delay: i64 = "0", Integer(-INT - 1..=INT);
        Ignored loading_process_events_interval_bytes: u64 = "2mb", SIZE;
        Ignored cluster_ping_interval: u64 = "0", BIG_COUNT;
        Ignored list_max_ziplist_entries: u64 = "512", BIG_COUNT;
        Ignored list_max_ziplist_value: u64 = "64", SIZE;
        Ignored lua_replicate_commands: bool = "yes", YesNo;
    }

    // These have gained values that their type in `Config` cannot hold.
    widened {
        Live log_format: LogFormat => log_style: LogStyle = "text", OneOf;
        Live maxmemory_policy: MaxmemoryPolicy => eviction_policy: EvictionPolicy = "noeviction", OneOf;
        Live shutdown_on_sigint: Vec<ShutdownFlag> => on_sigint: Vec<SignalFlag> = "default", Words(SignalFlags);
        Live shutdown_on_sigterm: Vec<ShutdownFlag> => on_sigterm: Vec<SignalFlag> = "default", Words(SignalFlags);
        Live cluster_slot_stats_enabled: bool => slot_stats: Vec<SlotStats> = "no", Words(SomeOf);
        Ignored repl_diskless_load: DisklessLoad => sync_load: SyncLoad = "disabled", OneOf;
    }

    // New directives go here.
    added {
        Live availability_zone: Option<String> = "", Optional(Text);
        Fixed cluster_databases: usize = "1", Integer(1..=65535);
        Live hide_user_data_from_log: bool = "no", YesNo;
        Live log_timestamp_format: TimestampFormat = "legacy", OneOf;
        Fixed unixsocketgroup: Option<String> = "", Optional(Text);
        /// In seconds.
        Live stream_idmp_duration: u64 = "100", Integer(1..=86_400);
        Live stream_idmp_maxsize: u64 = "100", Integer(1..=10_000);
        /// In bytes. Negative turns the log off.
        Live commandlog_request_larger_than: i64 = "1048576", THRESHOLD;
        /// In bytes. Negative turns the log off.
        Live commandlog_reply_larger_than: i64 = "1048576", THRESHOLD;
        Live commandlog_large_request_max_len: usize = "128", BIG_COUNT;
        Live commandlog_large_reply_max_len: usize = "128", BIG_COUNT;

        Refused import_mode: bool = "no", YesNo;
        Refused rdma_port: u16 = "0", PORT;
        Refused tls_auth_clients_user: String = "off", AmongWords(&["CN", "URI", "off"]);
        Refused tls_auto_reload_interval: u32 = "0", COUNT;

        Ignored active_defrag_cycle_us: u32 = "500", Integer(0..=100_000);
        Ignored aof_load_corrupt_tail_max_size: u64 = "0", SIZE;
        Ignored rdb_version_check: String = "strict", AmongWords(&["strict", "relaxed"]);
        Ignored cluster_blacklist_ttl: i64 = "60", Integer(i64::MIN..=i64::MAX);
        Ignored cluster_compatibility_sample_ratio: u32 = "0", Integer(0..=100);
        Ignored cluster_config_save_behavior: String = "sync", AmongWords(&["sync", "best-effort"]);
        Ignored cluster_manual_failover_timeout: u32 = "5000", Integer(1..=INT);
        Ignored cluster_message_gossip_perc: u32 = "10", Integer(1..=100);
        Ignored cluster_slot_migration_handoff_max_lag_bytes: u64 = "1mb", SIZE;
        Ignored cluster_slot_migration_max_archived_tasks: u32 = "32", Integer(1..=INT);
        Ignored cluster_slot_migration_sync_buffer_drain_timeout: u64 = "60000", BIG_COUNT;
        Ignored cluster_slot_migration_write_pause_timeout: u64 = "10000", BIG_COUNT;
        Ignored slot_migration_max_failover_repl_bytes: String = "0", SizeOrUnlimited;
        Ignored dual_channel_replication_enabled: bool = "no", YesNo;
        Ignored repl_rdb_channel: bool = "yes", YesNo;
        Ignored replica_full_sync_buffer_limit: u64 = "0", SIZE;
        Ignored events_per_io_thread: u32 = "2", COUNT;
        Ignored io_threads_always_active: bool = "no", YesNo;
        Ignored min_io_threads_avoid_copy_reply: u32 = "7", COUNT;
        Ignored min_string_size_avoid_copy_reply: u32 = "16384", COUNT;
        Ignored min_string_size_avoid_copy_reply_threaded: u32 = "65536", COUNT;
        Ignored lookahead: u32 = "16", Integer(1..=INT);
        Ignored prefetch_batch_max_size: u32 = "16", Integer(0..=128);
        Ignored max_new_connections_per_cycle: u32 = "10", COUNT;
        Ignored max_new_tls_connections_per_cycle: u32 = "1", COUNT;
        Ignored mptcp: bool = "no", YesNo;
        Ignored repl_mptcp: bool = "no", YesNo;
        Ignored rdma_bind: String = "", Words(AnyWords);
        Ignored rdma_completion_vector: i32 = "-1", Integer(-1..=1024);
        Ignored rdma_rx_size: u32 = "1048576", Integer(1 << 16..=1 << 24);
        Ignored extended_redis_compatibility: bool = "no", YesNo;
        Ignored hash_seed: Option<Vec<u8>> = "", Optional(Secret);
        Ignored key_memory_histograms: bool = "no", YesNo;
        Ignored lazyexpire_nested_arbitrary_keys: bool = "yes", YesNo;
        Ignored lua_enable_insecure_api | "lua-enable-deprecated-api": bool = "no", YesNo;
        Ignored vset_force_single_threaded_execution: bool = "no", YesNo;
        Ignored debug_context: Option<String> = "", Optional(Text);
        Ignored enable_debug_assert: bool = "no", YesNo;
    }
}
