"""Parses the files that users give to the commands. Nothing here prints or exits.

    tables/             CSV, TSV and xlsx in any locale; the other readers build on it
    incidents/          incident exports and rejuv's own events, for `report` and `send`
    series/             recorded metrics, for `trend`
    replica_history.py  starts, stops and samples, for `backtest`
    failures/           failure times or counts, for `growth`
    lifetimes.py        lifetimes, for `lifetimes`
    requests.py         request counts, for `gate` and `releases`
    path_runs.py        test runs by execution path, for `releases`
    chains/, builds.py  Markov models, Petri nets and transition counts, for `plan`
    unreadable.py       what is legible in skipped rows, for `gate`

A reader takes bytes, and detects the format from the content. It raises `FileError` if the file
cannot be used. Otherwise it returns the data, the rows it skipped, and notes on what it guessed.

A new file format is one small module and one line in a table. For incidents, copy
`incidents/google_cloud.py` and add it to `_JSON_FORMATS` (or, for a new table layout, to
`_TABLE_LAYOUTS`) in `incidents/__init__.py`. For metrics, copy `series/mprof.py` and add it to
`_TEXT_FORMATS` in `series/__init__.py`. A new name for a column is one word in
`incidents/columns.py`.
"""
