//! Resident memory follows the data, although what is left is scattered over many pages.

use super::counted;
use crate::monitoring::info_number;
use crate::support::*;

#[test]
fn resident_memory_follows_a_lowered_limit() {
    Server::ringshard(1).with("maxmemory-policy allkeys-random").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("DEBUG POPULATE 30000 key 3000");
        let resident = info_number(&mut client, "used_memory_rss");
        let limit = counted(&mut client) - 70e6;
        client.run(format!("CONFIG SET maxmemory {limit}"));
        wait_until("the memory is given back", || {
            info_number(&mut client, "used_memory_rss") < resident - 50e6
        });
        assert!(client.integer("DBSIZE") > 3000);
    });
}

#[test]
fn compacting_loaded_data_changes_none_of_it() {
    let fill = "for i = 1, 4000 do
        local text = string.rep(string.char(97 + i % 26), 60)
        redis.call('SET', 'string' .. i, text:rep(10), 'EX', 9000) redis.call('APPEND', 'edited' .. i, text)
        redis.call('HSET', 'hash' .. i, 'field', text) redis.call('HSET', 'table' .. i, 'field', text:rep(20))
        redis.call('SADD', 'set' .. i, text) redis.call('SADD', 'integers' .. i, i, -i)
        redis.call('ZADD', 'sorted' .. i, i, text) redis.call('RPUSH', 'list' .. i, text, text)
    end";
    let thin_out = "for _, key in ipairs(redis.call('KEYS', '*[1-9]')) do redis.call('DEL', key) end";
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run(request!["EVAL", fill, 0]);
        client.run("DEBUG RELOAD");
        client.run(request!["EVAL", thin_out, 0]);
        let keys = client.run("KEYS *");
        let dump = |client: &mut Connection| {
            client.pipeline(keys.items().iter().map(|key| request!["DUMP", key.as_bytes().unwrap()]))
        };
        let before = dump(&mut client);
        let gaps = wait_for("the gaps show", || {
            Some(info_number(&mut client, "allocator_frag_bytes")).filter(|&it| it > 8e6)
        });
        assert_eq!(client.info("active_defrag_passes"), "0");

        client.run("CONFIG SET activedefrag yes active-defrag-ignore-bytes 1mb active-defrag-cycle-max 99");
        for passes in [1.0, 2.0] {
            let has_begun = |client: &mut Connection| info_number(client, "active_defrag_passes") >= passes;
            wait_until("a pass is over", || {
                has_begun(&mut client) && client.info("active_defrag_running") == "0"
            });
            assert!(dump(&mut client) == before);
            client.run("MEMORY PURGE");
        }
        assert!(client.integer("TTL string10") > 0);
        wait_until("the gaps are closed", || info_number(&mut client, "allocator_frag_bytes") < gaps - 5e6);
    });
}
