# Draw the figures of a run on equations.
rule figures:
    input:
        products("source", "fit", "network", "orbits", "proof", "dynamics", "metrics"),
    output:
        run_figures(SYSTEM_FIGURES),
    log:
        f"{ROOT}/logs/{{run}}/figures.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/figures.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("figures"),
    script:
        "../scripts/figures.py"


# Draw the figures of a run on a recording.
rule recording_figures:
    input:
        products("source", "fit", "network", "orbits", "metrics"),
    output:
        run_figures(RECORDING_FIGURES),
    log:
        f"{ROOT}/logs/{{run}}/recording_figures.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/recording_figures.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("figures"),
    script:
        "../scripts/figures.py"


# Draw the orbit error against each kind of fault.
rule stress_figure:
    input:
        products("source", "network", "stress"),
    output:
        run_figures(["stress"]),
    log:
        f"{ROOT}/logs/{{run}}/stress_figure.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/stress_figure.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("extra_figures"),
    script:
        "../scripts/extra_figures.py"


# Draw a spiking network's raster and rates.
rule spike_figures:
    input:
        products("source", "network", "orbits"),
    output:
        run_figures(SPIKE_FIGURES),
    log:
        f"{ROOT}/logs/{{run}}/spike_figures.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/spike_figures.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("extra_figures"),
    script:
        "../scripts/extra_figures.py"


# Draw the bifurcation diagram.
rule diagram_figure:
    input:
        products("source", "network", "diagram"),
    output:
        run_figures(["bifurcations"]),
    log:
        f"{ROOT}/logs/{{run}}/diagram_figure.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/diagram_figure.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("extra_figures"),
    script:
        "../scripts/extra_figures.py"


# Draw the τ study.
rule tau_figure:
    input:
        source=lambda _: SPEC.format(spec=TAU_STUDY.spec.key),
        study=f"results/{STAGE_FOLDER}/tau_study.npz",
    output:
        figure_files("results/figures/tau_study", "tau_study", category="Overview", labels={"item": "τ study"}),
    log:
        f"{ROOT}/logs/tau_figure.log",
    benchmark:
        f"{ROOT}/logs/tau_figure.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
    params:
        code=code("tau_figure"),
    script:
        "../scripts/tau_figure.py"
