# Tabulate the runs, and plot their errors.
rule summary:
    input:
        RESULTS,
    output:
        [
            path
            for stem, key in OVERVIEWS.items()
            for path in figure_files(
                stem,
                "sweep" if key else "accuracy",
                category="Overview",
                labels={"item": f"error against {key}" if key else "E_max"},
            )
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
    log:
        f"{ROOT}/logs/summary.log",
    benchmark:
        f"{ROOT}/logs/summary.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        sweep=lambda _: PLAN.sweep,
        points={f"{ROOT}/{folder}": run.swept for folder, run in PLAN.points.items()},
        overviews=OVERVIEWS,
        code=code("summary"),
    script:
        "../scripts/summary.py"


# Log to MLflow, from the submitting host, whatever is not there yet.
rule track:
    input:
        RESULTS,
        [path for each in ENTRIES for path in (each["network"], each["fit"], *each["figures"])],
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
    params:
        experiment=EXPERIMENT,
        entries=ENTRIES,
        store=digest(STORE.uri),
        code=code("track"),
    script:
        "../scripts/track.py"
