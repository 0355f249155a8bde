#!/bin/sh
# Brings the server to where one that has been up for a while is: its database read, its log open.
set -e

syslogd -O /data/log/messages
sqlite3 db/orders.db "PRAGMA integrity_check; INSERT INTO orders (customer) VALUES (0);" >/dev/null
logger started
sync
