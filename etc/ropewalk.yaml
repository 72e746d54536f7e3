## The main configuration of ropewalk. The files in conf.d/ are merged into it, and have an example for each plugin.
##
## To check the files after a change, run: ropewalk check
## To apply the change, run: systemctl reload ropewalk
## To see every key of a plugin, run: ropewalk plugins show NAME

## The folder for the journal, which holds each record until every sink has stored it.
## A sink's relative path starts here too.
state_dir: /var/lib/ropewalk

## The plugins to load. Each file in conf.d/ adds those that it needs.
plugins:
  - ipdr
  - sqlite
  ## The web console, at http://127.0.0.1:9737/
  - console

## Where records come from. You choose each source's name.
sources:
  cmts:
    type: ipdr
    ## To let exporters connect, put in an address of this machine that they can reach.
    listen: 127.0.0.1:4737

## Where records are stored. You choose each sink's name.
sinks:
  db:
    type: sqlite
    path: records.db
