//! BullMQ, RQ and Celery running jobs. Each adds up the squares of 2, 3 and 4 in a job that waits for three others.

use super::*;

#[test]
fn bullmq_runs_a_parent_after_its_children() {
    on_1_and_4_shards(|server| {
        assert_eq!(run(script("bullmq.js").args(["standalone", &server.address()])).success(), "29\n");
        assert_no_command_failed(&server);
    });
}

#[test]
fn bullmq_runs_in_a_cluster() {
    let cluster = Cluster::of([Kind::Ringshard(4); 2]);
    assert_eq!(run(script("bullmq.js").args(["cluster", &cluster[0].address()])).success(), "29\n");
    cluster.nodes.iter().for_each(assert_no_command_failed);
}

#[test]
fn rq_runs_jobs() {
    run_python_jobs("-m rq.cli worker", "rq_jobs.py");
}

#[test]
fn celery_runs_a_chord() {
    run_python_jobs("-m celery --app celery_jobs worker --concurrency 2", "celery_jobs.py");
}

fn run_python_jobs(worker: &str, producer: &str) {
    on_1_and_4_shards(|server| {
        let url = format!("redis://{}", server.address());
        let environment = [("REDIS_URL", &url), ("RQ_REDIS_URL", &url)];
        let _worker = Process::spawn(python_here().args(worker.split(' ')).envs(environment));
        assert_eq!(run(script(producer).envs(environment)).success(), "29 ValueError: this job fails\n");
        assert_no_command_failed(&server);
    });
}

/// The libraries pass over some errors in silence. Two are their way of asking, and Valkey gives them too: `NOSCRIPT`
/// before a script is loaded, and an `ERR` for each connection's `CLIENT MAINT_NOTIFICATIONS`.
#[track_caller]
fn assert_no_command_failed(server: &Server) {
    let info = server.run("INFO everything");
    let count = |field| -> u64 {
        info.info_field(field).map_or(0, |text| text.trim_start_matches("count=").parse().unwrap())
    };
    let text = info.as_str().unwrap();
    for line in text.lines().filter(|line| line.starts_with("cmdstat_")) {
        assert!(line.ends_with("failed_calls=0") || line.starts_with("cmdstat_evalsha:"), "{line}");
    }
    assert!(count("errorstat_ERR") <= count("total_connections_received"), "{text}");
}
