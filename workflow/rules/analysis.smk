# Follow the true orbits and all n + m units, or forecast a recording's held-out rows.
rule integrate:
    input:
        stage_inputs("source", "samples", "network"),
    output:
        orbits=f"{RUN}/{STAGES}/orbits.npz",
    log:
        f"{ROOT}/logs/{{run}}/integrate.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/integrate.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        keep_failure=bool(PLAN.sweep),
        code=code("integrate"),
    script:
        "../scripts/integrate.py"


# Prove E_max and the orbit bound.
rule certify:
    input:
        stage_inputs("source", "network", "orbits"),
    output:
        proof=f"{RUN}/{STAGES}/proof.npz",
    log:
        f"{ROOT}/logs/{{run}}/certify.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/certify.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        settings=run_settings,
        keep_failure=bool(PLAN.sweep),
        dynamics=PLAN.dynamics,
        code=code("certify"),
    script:
        "../scripts/certify.py"


# Estimate the trust horizon, and compare fixed points, cycles, exponents and basins.
rule dynamics:
    input:
        stage_inputs("source", "network", "orbits"),
    output:
        dynamics=f"{RUN}/{STAGES}/dynamics.npz",
    log:
        f"{ROOT}/logs/{{run}}/dynamics.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/dynamics.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(10),
    params:
        settings=run_settings,
        keep_failure=bool(PLAN.sweep),
        code=code("dynamics"),
    script:
        "../scripts/dynamics.py"


# Follow the dense network under faults in its weights and units.
rule stress:
    input:
        stage_inputs("source", "network"),
    output:
        stress=f"{RUN}/{STAGES}/stress.npz",
    log:
        f"{ROOT}/logs/{{run}}/stress.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/stress.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(20),
    params:
        settings=run_settings,
        keep_failure=bool(PLAN.sweep),
        code=code("stress"),
    script:
        "../scripts/stress.py"


# Measure the errors, and gather every metric of the run.
rule measure:
    input:
        stage_inputs("source", "samples", "fit", "network", "orbits", "proof", "dynamics", "stress"),
    output:
        metrics=f"{RUN}/metrics.json",
        record=f"{RUN}/run.json",
    log:
        f"{ROOT}/logs/{{run}}/measure.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/measure.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        settings=run_settings,
        record=lambda wildcards: point(wildcards).record,
        code=code("measure"),
    script:
        "../scripts/measure.py"


# Lower τ on the limit cycle, in both forms.
rule tau_study:
    input:
        source=lambda _: SPEC.format(spec=TAU_STUDY.spec.key),
        fit=lambda _: FIT.format(fit=TAU_STUDY.fit_key),
    output:
        study=f"results/{STAGES}/tau_study.npz",
    log:
        f"{ROOT}/logs/tau_study.log",
    benchmark:
        f"{ROOT}/logs/tau_study.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(10),
    params:
        settings=lambda _: vars(TAU_STUDY.settings),
        code=code("tau_study", RECIPES["precise"].trainer),
    script:
        "../scripts/tau_study.py"
