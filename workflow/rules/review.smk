# Tabulate the runs, and plot their errors.
rule summary:
    input:
        measured_batches,
        claims_files,
    output:
        [
            path
            for stem, (kind, _) in OVERVIEWS.items()
            for path in figure_files(stem, kind, category="Overview", labels={"item": Path(stem).name})
        ],
        csv=report(
            f"{ROOT}/summary.csv",
            caption="../report/summary.rst",
            category="Overview",
            labels={"item": "all metrics (CSV)"},
        ),
        html=report(
            f"{ROOT}/summary.html", caption="../report/summary.rst", category="Overview", labels={"item": "table"}
        ),
        markdown=f"{ROOT}/summary.md",
        front_page=FRONT_PAGE,
    log:
        f"{ROOT}/logs/summary.log",
    benchmark:
        f"{ROOT}/logs/summary.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(2000),
        runtime=growing(10),
        attempt=attempt_number,
    params:
        sweep=lambda _: PLAN.sweep,
        swept=lambda _: PLAN.swept,
        listing=listing,
        runs=listing_checksum,
        code=code("summary", with_words=True),
    script:
        "../scripts/summary.py"


# Log to MLflow, from the submitting host, whatever is not there yet.
rule track:
    input:
        finished_batches,
        overview=[f"{ROOT}/summary.csv", f"{ROOT}/summary.html", *(f"{stem}.png" for stem in OVERVIEWS)]
        * bool(PLAN.sweep),
    output:
        receipt=RECEIPT,
    log:
        f"{ROOT}/logs/track.log",
    benchmark:
        f"{ROOT}/logs/track.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(30),
        attempt=attempt_number,
    params:
        experiment=lambda _: CALL.experiment,
        sweep=lambda _: PLAN.sweep,
        swept=lambda _: PLAN.swept,
        listing=listing,
        runs=listing_checksum,
        store=digest(STORE.uri),
        code=code("track"),
    script:
        "../scripts/track.py"
